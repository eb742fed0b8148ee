//! Starting the user's ssh or a shell as git would, and their own command as a terminal would. Only on Windows does that
//! take more than the program's name.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::trace::Traced;

/// Git for Windows has its own `sh` and `ssh`, and puts them on the PATH only for its children. We may not be one.
static SEARCH_PATH: LazyLock<OsString> = LazyLock::new(|| {
    let own = env::var_os("PATH").unwrap_or_default();
    let has_shell = env::split_paths(&own).any(|directory| directory.join("sh.exe").is_file());
    let gits = if has_shell { None } else { directory_of_gits_shell() };
    env::join_paths(gits.into_iter().chain(env::split_paths(&own))).unwrap_or(own)
});

pub fn command(program: &str) -> Command {
    if !cfg!(windows) {
        return Command::new(program);
    }
    let mut command = Command::new(program);
    if let Some(script) = find_file(program)
        && let Some(name) = interpreter(&first_line(&script))
    {
        command = Command::new(name);
        command.arg(script);
    }
    command.env("PATH", &*SEARCH_PATH);
    command
}

/// Like `command`, but also finds a batch file whose suffix was left out.
pub fn typed_command(program: &OsStr) -> Command {
    let Some(program) = program.to_str().filter(|_| cfg!(windows)) else { return Command::new(program) };
    let exists = |name: &String| find_file(name).is_some_and(|file| file.is_file());
    match ["exe", "bat", "cmd"].map(|suffix| format!("{program}.{suffix}")).into_iter().find(exists) {
        Some(batch_file) if !batch_file.ends_with(".exe") => command(&batch_file),
        _ => command(program),
    }
}

/// It is `usr/bin`, in a directory above `mingw64/libexec/git-core`.
fn directory_of_gits_shell() -> Option<PathBuf> {
    let output = Command::new("git").arg("--exec-path").traced_output().ok()?;
    let exec_path = PathBuf::from(String::from_utf8(output.stdout).ok()?.trim_end());
    exec_path.ancestors().map(|top| top.join("usr").join("bin")).find(|directory| directory.join("sh.exe").is_file())
}

fn find_file(program: &str) -> Option<PathBuf> {
    if program.contains(std::path::is_separator) {
        return Some(program.into());
    }
    let names = [format!("{program}.exe"), program.to_owned()];
    let directories = env::split_paths(&*SEARCH_PATH);
    directories.flat_map(|directory| names.clone().map(|name| directory.join(name))).find(|path| path.is_file())
}

fn first_line(file: &Path) -> String {
    let mut start = Vec::new();
    let _ = File::open(file).and_then(|file| file.take(256).read_to_end(&mut start));
    String::from_utf8_lossy(&start).lines().next().unwrap_or_default().to_owned()
}

/// Windows knows nothing of `#!`, and has no `/bin`. So only the program's name counts, as for git.
fn interpreter(first_line: &str) -> Option<String> {
    let mut names =
        first_line.strip_prefix("#!")?.split_whitespace().filter_map(|word| word.rsplit(['/', '\\']).next());
    names.find(|name| *name != "env" && !name.starts_with('-')).map(str::to_owned)
}

#[test]
fn a_script_names_its_interpreter() {
    for line in ["#!/bin/bash", "#! /bin/bash -e", "#!/usr/bin/env bash", "#!/usr/bin/env -S bash -e"] {
        assert_eq!(interpreter(line).as_deref(), Some("bash"), "{line}");
    }
    assert_eq!(["MZ", "#!", "@echo off"].map(interpreter), [None, None, None]);
}
