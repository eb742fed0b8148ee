# shellcheck shell=bash disable=SC2154 # harness.sh sets url and repo for each test.
# The tests of contrib/test-windows.

file='héros final.psd'

# Starts a history in ./work, with git-lfs-sync installed, and enters it.
start() {
  git init work
  cd work || return
  git remote add origin "$url"
  git lfs track --lockable '*.psd'
  sync install
  commit "${1:-200k}"
}

# Commits a new version of the file, of this size.
commit() {
  rm -f "$file"
  head -c "$1" /dev/urandom >"$file"
  git add .
  git commit -m 'Paint the hero'
}

# Like start, but pushes and goes back.
publish() {
  start "$@"
  git push -u origin main
  cd ..
}

# The path of the current version of the file, from an lfs directory.
object_of() {
  sha256sum <"$1/$file" | sed -E 's|^((..)(..)[^ ]*).*|objects/\2/\3/\1|'
}

forget_traffic() { : >"$dir/traffic"; }
traffic_is_below() { check test "$(stat -c %s "$dir/traffic")" -lt "$(numfmt --from=iec "$1")"; }

# Has a file open for a while, as a virus scanner does: others can write to it, but not rename or replace it.
# It lets go 2 s after the command that follows the file's name has first succeeded.
scan() {
  # shellcheck disable=SC2016 # That is for the other shell.
  { wait_until "${@:2}" && sleep 2; } | wine 'C:\Program Files\Git\usr\bin\sh.exe' -c '{ : >scanning; read -r _; } >>"$1"' sh "$1" \
    >/dev/null 2>&1 &
  wait_until rm scanning
}

test_push_clone_and_pull_send_only_what_has_changed() {
  start 4M
  git push -u origin main
  says 'Uploaded 1 LFS object'
  check cmp "$file" "$repo/lfs/$(object_of .)"
  cd ..
  sync clone "$url" 'côté b'
  says 'Downloaded 1 LFS object'
  check cmp "work/$file" "côté b/$file"

  forget_traffic
  chmod u+w "work/$file"
  echo 'A new layer' >>"work/$file"
  git -C work commit -am 'Add a layer'
  git -C work push
  git -C 'côté b' pull
  check cmp "work/$file" "côté b/$file"
  traffic_is_below 1M
  git -C 'côté b' status --porcelain
  check test ! -s "$output"

  (cd work && commit 100k && git push)
  cd 'côté b' && sync pull
  check cmp "../work/$file" "$file"
}

test_a_lock_is_taken_and_stops_the_push_of_another() {
  publish
  cd work || return
  sync run git lfs lock "$file"
  says "Locked $file"
  sync run git lfs unlock "$file"
  printf '000eversion 1\n00000009lock\n%04xpath=%s\n0000' $(($(printf %s "$file" | wc -c) + 10)) "$file" |
    LFS_HOST_CONFIG=$dir/host_config LFS_HOST_USER=bob "$target/debug/git-lfs-transfer" "$repo" upload >/dev/null
  commit 1k
  fails git push
  says "$file - bob"
}

test_a_cut_upload_resumes() {
  start 16M
  touch "$dir/cut" && forget_traffic
  git push origin main
  says 'connecting again'
  check cmp "$file" "$repo/lfs/$(object_of .)"
  traffic_is_below 12M
}

test_a_cut_download_resumes() {
  publish 16M
  touch "$dir/cut" && forget_traffic
  sync clone "$url" copy
  says 'connecting again'
  check cmp "work/$file" "copy/$file"
  traffic_is_below 12M
}

test_a_stalled_server_is_noticed() {
  start 16M
  touch "$dir/stall"
  git push origin main
  says 'the server stopped answering'
  check cmp "$file" "$repo/lfs/$(object_of .)"
}

test_a_second_clone_comes_from_the_cache() {
  publish 2M
  export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0=lfs-sync.cache GIT_CONFIG_VALUE_0="$windows_home\\mémoire cache"
  sync clone "$url" first
  forget_traffic
  sync clone "$url" second
  says '2.00 MiB came from the cache'
  traffic_is_below 10K
  sync cache --json
  says 2097152
  sync cache --clear
  check test -z "$(find "$home/mémoire cache" -size +1k -type f)"
  check cmp "work/$file" "second/$file"
  git -C second lfs fsck
}

test_a_mirror_follows_a_server_and_a_directory() {
  publish
  sync mirror "$url" 'mon miroir'
  (cd work && commit 100k && git push)
  sync mirror "$url" 'mon miroir'
  check diff -r "$repo/lfs/objects" 'mon miroir/lfs/objects'
  local source="$windows_home\\${PWD##*/}\\mon miroir"
  sync mirror "$source" second
  sync mirror "file://${source//\\//}" second
  check diff -r "$repo/lfs/objects" second/lfs/objects
}

test_install_names_the_program_and_uninstall_leaves_stock_git_lfs() {
  start
  check grep -qF "program='C:/users/Zoë Müller/my tools/git-lfs-sync.exe'" .git/hooks/pre-push
  sync status --json
  lacks false
  sync uninstall
  check test -z "$(grep -rl 'lfs.sync' .git/config .git/hooks)"
  git push origin main
  lacks 'Uploaded'
  check cmp "$file" "$repo/lfs/$(object_of .)"
}

test_a_clone_of_a_windows_path_gets_the_name_that_git_gives_it() {
  git init --bare 'C:\repos\e.git'
  git init 'C:\repos\f'
  sync clone 'C:\repos\e.git'
  sync clone "C:\\repos\\f\\.git\\"
  check test -f e/.git/hooks/pre-push -a -f f/.git/hooks/pre-push
}

test_a_failed_login_is_reported_as_one() {
  start
  git remote set-url origin "without-key:$repo"
  sync status
  says 'cannot be reached: FATAL ERROR: No supported authentication methods'
  fails git lfs-sync push
  says 'cannot be reached'
  lacks 'pure SSH'
  GIT_SSH='C:\gone\plink.exe' sync status
  says 'cannot run C:\gone\plink.exe'
}

test_a_question_of_plink_is_shown() {
  start
  git remote set-url origin "unknown:$repo"
  wine git-lfs-sync status </dev/null >"$output" 2>&1 &
  wait_until grep -qF 'Store key in cache?' "$output"
  kill $!
}

test_ssh_may_be_a_command_or_a_script_even_without_a_shell_on_the_path() {
  start
  fails sh -c true
  printf '#!/bin/sh\nexec plink -batch "$@"\n' >"$home/my tools/my-ssh"
  printf '@plink -batch %%*\r\n' >"$home/my tools/my ssh.cmd"
  for setting in 'GIT_SSH_COMMAND=plink -batch' GIT_SSH=my-ssh "GIT_SSH=$windows_home\\my tools\\my"{-ssh,' ssh.cmd'}; do
    (
      export "${setting?}"
      win git-lfs-sync status --json
      lacks false
      commit 1k
      win git-lfs-sync push
      says 'Uploaded'
    )
  done
}

test_a_rename_waits_for_a_virus_scanner() {
  publish 2M
  GIT_LFS_SKIP_SMUDGE=1 git clone "$url" copy
  cd copy || return
  local partial
  partial=.git/lfs/incomplete/$(basename "$(object_of ../work)").sync
  mkdir -p .git/lfs/incomplete
  scan "$partial" cmp -s "$partial" "../work/$file"
  fails cmd /c "ren ${partial//\//\\} other"
  sync fetch
  check cmp ".git/lfs/$(object_of ../work)" "../work/$file"

  git lfs install
  scan .git/hooks/pre-push test -e .git/hooks/pre-push.new
  sync install
  check grep -q lfs-sync .git/hooks/pre-push
}

test_ctrl_c_waits_for_the_child_and_is_passed_on() {
  # Without its full path, the signal would go to a launcher of Wine's.
  wine "$windows_home\\my tools\\git-lfs-sync.exe" run sh -c ': >started; until test -e go; do :; done; : >ended' </dev/null >"$output" 2>&1 &
  local pid=$! status=0
  wait_until test -e started
  kill -INT $pid && sleep 2
  touch go
  wait $pid || status=$?
  check test -e ended
  # The last byte of STATUS_CONTROL_C_EXIT.
  check test $status = $((0x3A))
}

test_run_finds_a_batch_file_without_its_suffix_and_passes_its_failure_on() {
  printf '@echo Building %%1\r\n' | tee build.bat >"$home/my tools/build-all.cmd"
  for name in '.\build' '.\build.bat' build-all; do
    win git-lfs-sync run "$name" levels
    says 'Building levels'
  done
  fails git-lfs-sync run cmd /c exit 256
}

test_cmd_can_run_the_commands_that_finish_a_clone() {
  publish
  mv "$repo"/{lfs,away}
  fails git lfs-sync clone "$url" 'jeux\mon jeu'
  sed -n '/To finish the clone/,$ s/^  git /git /p' "$output" >finish.cmd
  rm -rf "$repo/lfs" && mv "$repo"/{away,lfs}
  win cmd /c finish.cmd
  check cmp "work/$file" "jeux/mon jeu/$file"
}
