// A small sh for git under Wine, where the shell of Git for Windows is not to be had.
// It takes "-c COMMAND [NAME ARGS...]" or "SCRIPT [ARGS...]".
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"mvdan.cc/sh/v3/interp"
	"mvdan.cc/sh/v3/syntax"
)

func main() {
	err := run(os.Args[1:])
	if status, ok := interp.IsExitStatus(err); ok {
		os.Exit(int(status))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "sh:", err)
		os.Exit(2)
	}
}

func run(args []string) error {
	script, name, params, err := readScript(args)
	if err != nil {
		return err
	}
	program, err := syntax.NewParser().Parse(strings.NewReader(script), name)
	if err != nil {
		return err
	}
	shell, err := interp.New(
		interp.StdIO(os.Stdin, os.Stdout, os.Stderr),
		interp.OpenHandler(open),
		interp.Params(append([]string{"--"}, params...)...),
	)
	if err != nil {
		return err
	}
	return shell.Run(context.Background(), program)
}

func open(ctx context.Context, path string, flag int, mode os.FileMode) (io.ReadWriteCloser, error) {
	if path == "/dev/null" {
		return os.OpenFile(os.DevNull, os.O_RDWR, 0)
	}
	return interp.DefaultOpenHandler()(ctx, path, flag, mode)
}

func readScript(args []string) (script string, name string, params []string, err error) {
	switch {
	case len(args) == 2 && args[0] == "-c":
		return args[1], "sh", nil, nil
	case len(args) > 2 && args[0] == "-c":
		return args[1], args[2], args[3:], nil
	case len(args) > 0:
		text, err := os.ReadFile(args[0])
		return string(text), args[0], args[1:], err
	}
	return "", "", nil, fmt.Errorf("give -c COMMAND or a script")
}
