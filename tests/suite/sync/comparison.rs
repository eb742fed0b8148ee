//! With git-lfs-sync, no command gives a worse result than with stock git-lfs.

use super::twins::Twins;
use super::*;

const START_AGAIN: &str = "find . -mindepth 1 -delete";

#[track_caller]
fn compare(lines: &[&str]) {
    CLIENTS.into_iter().for_each(|client| Twins::new(client).play(lines));
}

#[test]
fn prune_keeps_what_the_server_lacks() {
    compare(&[
        "clone; lfs fetch --all origin main; git config lfs.pruneoffsetdays 0",
        "lose old",
        "fails: git lfs prune --verify-remote",
        "fails: lfs prune --verify-remote",
        "fails: run git lfs prune --verify-remote",
        "lfs push --all origin main",
        "lfs prune --verify-remote; test $(find .git/lfs/objects -type f | wc -l) = 3",
        // Now only the server has the old version.
        "lfs push --all origin main",
    ]);
}

#[test]
fn an_install_before_the_first_lfs_file_loses_no_hook() {
    compare(&[
        "git init -q; git remote add origin $URL; sync_ install",
        "git fetch -q; git checkout -q main; test $(stat -c %A hero.psd | cut -c3) = -",
        START_AGAIN,
        "git init -q; git remote add origin $URL; sync_ install; sync_ uninstall",
        "echo '*.bin filter=lfs' >.gitattributes; git add .; put new.bin mine; git push -q origin main:other",
    ]);
}

#[test]
fn locks_hold_as_with_git_lfs() {
    compare(&[
        "clone; test $(stat -c %A hero.psd | cut -c3) = -",
        "run git lfs lock hero.psd; run git lfs locks --path hero.psd | grep bob; run git lfs locks --verify | grep ^O",
        "put hero.psd mine; git push -q; run git lfs unlock hero.psd",
        "alice: git lfs lock top.bin; git lfs lock notes.txt",
        "fails: run git lfs lock top.bin",
        "fails: run git lfs unlock top.bin",
        // For such a URL, the key that git-lfs suggests has two slashes.
        "git config --global --unset lfs.locksverify; git remote set-url origin server:$ROOT/game.git",
        "git config lfs.$(git lfs env | sed -n 's/^Endpoint=\\([^ ]*\\).*/\\1/p').locksverify true",
        "fails: put top.bin locked; git push -q",
        "git reset -q --hard @{u}; git config core.hooksPath ~/hooks; git lfs update; sync_ install; put notes.txt mine",
        "fails: git push -q",
    ]);
}

#[test]
fn nothing_is_downloaded_that_git_lfs_would_leave() {
    compare(&[
        "clone --sparse; test ! -e art",
        "git sparse-checkout add art; mv .git ~/reference.git",
        START_AGAIN,
        "clone --reference ~/reference.git",
        START_AGAIN,
        "clone --no-checkout",
        START_AGAIN,
        "git config -f $ROOT/game.git/config uploadpack.allowFilter true; clone --filter=blob:none",
        "put new.bin mine; git push -q",
        "git lfs install --skip-smudge --skip-repo",
        "git checkout -q HEAD~2; grep oid top.bin",
        START_AGAIN,
        "clone; grep oid top.bin",
    ]);
}

#[test]
fn local_remotes_and_branches_work() {
    compare(&[
        "clone; put new.bin mine",
        "git push -q . HEAD:x",
        "git init -q --bare ~/local.git; lfs fetch --all origin origin/main; git push -q ~/local.git main",
        "alice: put art/a.bin changed; git push -q",
        "git checkout -q --track -b follower main; git fetch -q origin; git merge -q --no-edit origin/main",
        "git init -q --bare $ROOT/empty.git; git remote set-url origin server:$ROOT/empty.git; git push -q origin main",
    ]);
}

#[test]
fn the_flags_and_settings_of_git_lfs_apply() {
    compare(&[
        "git config --global lfs.fetchexclude art; clone; grep oid art/a.bin",
        "lfs fetch -I art",
        "put new.bin mine; lfs push --dry-run origin main | grep new.bin",
        "lfs push --object-id origin $(sha256sum <new.bin | cut -c-64)",
        "fails: lfs fetch nowhere",
        "git config lfs.sshtransfer always; put new.bin always; git push -q",
        "rm -r .git/lfs; git config core.sharedRepository group; umask 077; lfs fetch",
        "test $(find .git/lfs/objects .git/lfs/incomplete -printf '%m\\n' | sort -u | tr -d '\\n') = 660770",
        "git config lfs.storage ~/elsewhere/lfs; git worktree add -q tree HEAD~3",
    ]);
    Twins::new(Person::with_newer_git_lfs).play(&[
        "clone",
        "git config lfs.ssh://server/~/repos/game.git.sshtransfer never; put new.bin mine",
        // The server has no HTTP API.
        "fails: git push -q",
    ]);
}

#[test]
fn submodules_and_lfsconfig_lead_to_their_own_servers() {
    let lines = [
        "alice: for name in engine store; do git init -q --bare -b main $ROOT/$name.git; done; git init -q ../engine; \
         cd ../engine; git lfs track '*.bin'; git config -f .lfsconfig lfs.url server:~/repos/store.git; git add .; \
         put engine.bin engine; git push -q server:~/repos/engine.git main",
        "alice: git submodule -q add server:~/repos/engine.git engine; git commit -qm engine; git push -q",
        "clone --recurse-submodules; grep -q 'engine 1' engine/engine.bin",
    ];
    for twins in CLIENTS.map(Twins::new) {
        twins.play(&lines);
        twins.step("cd engine; git checkout -q main; put engine.bin mine; git push").1.says("Uploaded 1 LFS object");
    }
}

#[test]
fn git_finds_the_ssh_command_that_it_would_find_without_us() {
    compare(&[
        "git config --global --get core.sshCommand >~/command; git config --global --unset core.sshCommand",
        "clone -c \"core.sshCommand=$(cat ~/command)\"",
        START_AGAIN,
        "git config -f ~/included core.sshCommand \"$(cat ~/command)\"; git config --global includeIf.gitdir:~/work/.path ~/included",
        "run git clone -q $URL .",
        "rm ~/included; put new.bin one; GIT_SSH_COMMAND=$(cat ~/command) git push -q",
        "echo \"#!/bin/sh\nexec $(cat ~/command) \\\"\\$@\\\"\" >~/wrapper; chmod +x ~/wrapper; put new.bin two; GIT_SSH=~/wrapper git push -q",
    ]);
}

#[test]
fn each_command_of_a_script_meets_the_server_as_it_is_by_then() {
    let twins = Twins::new(Person::with_newer_git_lfs);
    twins.play(&[
        "clone; put new.bin mine; echo '[quota \"**\"]' >~/quota; echo 'size = 1' >>~/quota",
        "export FILE=$ROOT/../.config/git-lfs-host/config; mkdir -p ${FILE%/*}; \
         run sh -ec 'cp ~/quota $FILE; git push -q && exit 1; rm $FILE; git push -q'",
    ]);
    let many = "for n in $(seq 12); do git init -q --bare $ROOT/$n.git; git lfs push server:repos/$n.git main; done";
    twins.step("lfs fetch --all origin main");
    twins
        .step(&format!("run sh -ec '{}'", many.replace("server:repos", "ssh://server$ROOT")))
        .1
        .says("Uploaded 60")
        .lacks("refused");
}

#[test]
fn a_certificate_for_https_and_hooks_that_the_team_shares_do_no_harm() {
    Twins::new(Person::with_newer_git_lfs).play(&[
        "git config --global http.sslCert ~/absent.pem; git config --global http.sslKey ~/absent.key; clone",
        "put new.bin mine; git push -q; sync_ uninstall",
        "rm -r .git/hooks; mkdir hooks; ln -s ../hooks .git/hooks; git lfs update; sync_ install",
    ]);
}

#[test]
fn a_seeded_sequence_of_everyday_commands_ends_alike() {
    for (seed, client) in CLIENTS.into_iter().enumerate() {
        let (twins, mut rng, mut successes) = (Twins::new(client), fastrand::Rng::with_seed(seed as u64), 0);
        twins.play(&["clone; git config pull.rebase false"]);
        for step in 0..30 {
            let path = rng.choice(["top.bin", "art/a.bin", "art/new one.bin", "hero.psd"]).unwrap();
            // The larger files travel as deltas.
            let put = format!("put '{path}' v{} {}", step / 8, rng.choice([step + 1, 40_000 + step]).unwrap());
            let lines = [
                format!("{put}; git push -q"),
                put.clone(),
                format!("alice: git pull -q --no-rebase --no-edit; {put}; git push -q"),
                format!(
                    "alice: git pull -q --no-rebase --no-edit; git rm -q '{path}'; git commit -qm gone; git push -q"
                ),
                "git pull -q --no-edit || git reset -q --hard @{u}".to_owned(),
                "git fetch -q; git reset -q --hard @{u}".to_owned(),
                format!("git checkout -q HEAD~{} && git checkout -q main", rng.usize(1..4)),
                format!("git push -q origin HEAD:refs/heads/topic{step}"),
                "git revert --no-edit HEAD || git reset -q --hard".to_owned(),
                format!("rm -f '{path}'; echo {step} >'{path}'; git stash -qu; git stash drop -q"),
                format!("run git lfs {} '{path}'", rng.choice(["lock", "unlock"]).unwrap()),
                format!("lfs {}", rng.choice(["fetch", "fetch --all origin main", "push origin main"]).unwrap()),
                "lfs prune --verify-remote".to_owned(),
                "rm -rf .git/lfs/objects; git fetch -q; git reset -q --hard @{u}; run git lfs pull".to_owned(),
            ];
            successes += usize::from(twins.step(&lines[rng.usize(..lines.len())]).0.code == Some(0));
        }
        assert!(successes >= 20, "only {successes} steps did anything");
    }
}
