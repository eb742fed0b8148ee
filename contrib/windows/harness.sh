# shellcheck shell=bash disable=SC2154 # contrib/test-windows sets dir, tools, client and port.
# A Windows computer for the tests beside this file. Its user, and so each path in use, has spaces and accents.

drive=$WINEPREFIX/drive_c
home="$drive/users/Zoë Müller"
windows_home='C:\users\Zoë Müller'
# What the last Windows program has printed. It is a file because Wine's services would keep a pipe open.
output=$dir/output

set_up_windows() {
  # shellcheck disable=SC2086 # These are names of variables.
  unset ${!GIT_*} XDG_CONFIG_HOME DISPLAY
  mkdir "$WINEPREFIX"
  wineserver --persistent
  wineboot --init >"$output" 2>&1
  cp "$tools/bcryptprimitives.dll" "$drive/windows/system32"

  # As with Git for Windows, the shell is in usr/bin, and only git's children have one on their PATH.
  local git="$drive/Program Files/Git"
  mkdir -p "$git"/{usr/bin,mingw64/bin,mingw64/libexec/git-core,mingw64/share/git-core/templates} "$home/my tools"
  cp "$tools"/{git,git-lfs,plink}.exe "$git/mingw64/bin"
  cp "$tools/sh.exe" "$git/usr/bin"
  cp "$tools"/{sh,git}.exe "$git/mingw64/libexec/git-core"
  for name in upload-pack receive-pack; do cp "$tools/git.exe" "$git/mingw64/libexec/git-core/git-$name.exe"; done
  cp "$client" "$home/my tools/git-lfs-sync.exe"
  export WINEPATH="C:\\Program Files\\Git\\mingw64\\bin;$windows_home\\my tools"
  # Wine gives Windows programs no HOME, and names the profile after the Unix account.
  export GIT_CONFIG_GLOBAL="$windows_home\\.gitconfig" GIT_SSH=plink.exe

  puttygen "$dir/key" -o "$drive/key.ppk"
  local host_key
  host_key=$(ssh-keygen -lf "$dir/host_key.pub" | cut -d ' ' -f 2)
  add_putty_session server "$port" 'C:\key.ppk' "$host_key"
  add_putty_session without-key "$port" '' "$host_key"
  add_putty_session unknown "$port" 'C:\key.ppk' ''

  cd "$home" || return
  git config --global user.name 'Zoë Müller'
  git config --global user.email zoe@example.com
  git config --global init.defaultBranch main
  git config --global lfs.locksverify true
  git lfs install --skip-repo
}

# NAME PORT KEY_FILE HOST_KEY. plink takes a session's name in place of a host.
add_putty_session() {
  local add=(win reg add "HKCU\\Software\\SimonTatham\\PuTTY\\Sessions\\$1" /f /v)
  "${add[@]}" HostName /d 127.0.0.1
  # Without a protocol, plink ignores the port.
  "${add[@]}" Protocol /d ssh
  "${add[@]}" PortNumber /t REG_DWORD /d "$2"
  "${add[@]}" UserName /d "$(id -un)"
  "${add[@]}" PublicKeyFile /d "$3"
  "${add[@]}" SSHManualHostKeys /d "${4:+$4=}"
}

attempt() {
  printf '> %s\n' "$*"
  timeout 300 wine "$@" </dev/null >"$output" 2>&1
} >>"$dir/log"

win() { attempt "$@" || fail "failed: $*"; }
fails() { ! attempt "$@" || fail "succeeded: $*"; }
git() { win git "$@"; }
sync() { win git lfs-sync "$@"; }

fail() {
  printf '%s\n' "$1" "The last output:" "$(<"$output")" >&2
  exit 1
}

check() { "$@" || fail "does not hold: $*"; }
says() { grep -qF -- "$1" "$output" || fail "expected: $1"; }
lacks() { ! grep -qF -- "$1" "$output" || fail "did not expect: $1"; }

wait_until() {
  for _ in {1..600}; do
    ! "$@" 2>/dev/null || return 0
    sleep 0.1
  done
  fail "gave up waiting for: $*"
}

# Runs each function whose name starts with test_, or with TEST_FILTER, in a directory and with a repository of its own.
run_tests() {
  local name passed=0 failed=0
  for name in $(compgen -A function "${TEST_FILTER:-test_}"); do
    repo=$dir/repos/$((passed + failed)).git
    # shellcheck disable=SC2034 # The tests use it.
    url=server:$repo
    command git init --quiet --bare --initial-branch=main "$repo"
    mkdir "$home/projet n°$((passed + failed))"
    # In a condition, bash would ignore errors within the test.
    (cd "$home/projet n°$((passed + failed))" && "$name") &
    if wait $!; then
      echo "ok      $name"
      passed=$((passed + 1))
    else
      echo "FAILED  $name"
      failed=$((failed + 1))
    fi
  done
  echo "$passed passed, $failed failed"
  ((passed > 0 && failed == 0))
}
