//! `locks.stale` with real clients: what a refusal says to do is done, and then the lock is granted.

use crate::support::*;

const URL: &str = "server:game";
const HERO: &str = "art/the hero's \u{201c}cape\u{201d}.bin";

/// Has `refuse`, a guarded repository, and two people. bob's client is chosen by `client`.
fn studio(config: &str, client: fn(Person) -> Person) -> (Host, Daemon, Person, Person) {
    let host = Host::with(&format!("[locks]\nstale = refuse\n{config}"));
    host.admin("hook install game").ok();
    let sshd = host.sshd("");
    let [alice, bob] = ["alice", "bob"].map(|name| Person::behind_shell(&host, &sshd, name));
    alice.start(URL);
    (host, sshd, alice, client(bob))
}

fn sh(person: &Person, script: &str) {
    person.command("sh").args(["-ec", script]).ok();
}

fn publish(person: &Person, path: &str, bytes: &[u8]) {
    person.commit(path, bytes);
    person.push().ok();
}

#[track_caller]
fn is_granted(person: &Person, path: &str) {
    person.git("lfs lock").arg(path).ok();
    person.git("lfs unlock").arg(path).ok();
}

#[track_caller]
fn refusal(person: &Person, path: &str) -> String {
    person.git("lfs lock").arg(path).fails().text()
}

/// Runs the command that a refusal has in quotes after these words.
#[track_caller]
fn follow_after(person: &Person, refusal: &str, words: &str) {
    let command = refusal.says(words).split_once(words).unwrap().1.split('\'').nth(1).unwrap();
    sh(person, &command.replace("REMOTE", "origin"));
}

#[test]
fn an_object_that_a_pull_leaves_out_or_that_came_by_another_way_has_a_cure() {
    for client in CLIENTS {
        let (_host, _sshd, alice, bob) = studio("", client);
        publish(&alice, HERO, b"one");
        bob.clone_from(URL).ok();
        bob.git("config lfs.fetchexclude art").ok();
        publish(&alice, HERO, b"two");
        // Neither command helps before the pull.
        for words in ["if a pull leaves it out", "by another way"] {
            follow_after(&bob, &refusal(&bob, HERO), words);
        }
        bob.git("pull").ok();
        follow_after(&bob, &refusal(&bob, &HERO.replace("art", "ART")), "if a pull leaves it out");
        is_granted(&bob, HERO);
        bob.has(HERO, b"two");

        for name in ["a.bin", "b.bin"] {
            publish(&alice, name, name.as_bytes());
            write(bob.work.join(".git/lfs").join(object_path(name.as_bytes())), name);
        }
        bob.git("pull").ok();
        follow_after(&bob, &refusal(&bob, "a.bin"), "by another way");
        is_granted(&bob, "a.bin");
        is_granted(&bob, "b.bin");
    }
}

#[test]
fn a_branch_may_start_from_any_other_and_track_it() {
    let (_host, _sshd, alice, bob) = studio("", Person::with_newer_git_lfs);
    publish(&alice, "a.bin", b"one");
    bob.clone_from(URL).ok();
    alice.git("switch -qc develop").ok();
    alice.commit("notes.txt", b"notes");
    publish(&alice, "a.bin", b"two");

    bob.git("switch -qc early").ok();
    refusal(&bob, "a.bin").says("merge develop into yours, and push yours");
    sh(&bob, "git fetch -q; git switch -q develop; git switch -qc feature");
    is_granted(&bob, "a.bin");
    // Nothing shows who has a file outside LFS.
    refusal(&bob, "notes.txt").says("merge develop into yours, and push yours");
    sh(&bob, "git merge origin/develop; git push origin feature");
    is_granted(&bob, "notes.txt");

    bob.git("switch -q main").ok();
    refusal(&bob, "a.bin").says("if you are on main, merge develop and push");
    sh(&bob, "git merge origin/develop; git push; git switch -qc mine origin/main");
    is_granted(&bob, "a.bin");
    bob.commit("a.bin", b"three");
    bob.git("push origin mine").ok();
    follow_after(&bob, refusal(&bob, "a.bin").lacks("itself"), "your branch's upstream");
    is_granted(&bob, "a.bin");

    refusal(&alice, "a.bin").says("or work on mine itself");
    sh(&alice, "git fetch -q; git switch -q mine");
    is_granted(&alice, "a.bin");
    alice.commit("a.bin", b"four");
    alice.git("push origin mine").ok();
    bob.git("branch -u origin/main").ok();
    follow_after(&bob, &refusal(&bob, "a.bin"), "your branch's upstream");
    refusal(&bob, "a.bin").says("pull it");

    alice.git("push origin mine:main").ok();
    bob.git("switch -qc pushed").ok();
    refusal(&bob, "a.bin").says("push your branch");
    bob.git("push origin pushed").ok();
    refusal(&bob, "a.bin").says("merge main and push");
    bob.git("switch -qc late").ok();
    refusal(&bob, "a.bin").says("pull main into your branch");
    bob.git("pull origin main").ok();
    is_granted(&bob, "a.bin");
}

#[test]
fn a_file_that_was_moved_or_deleted_is_not_locked_under_its_old_name() {
    let (_host, _sshd, alice, bob) = studio("", Person::with_newer_git_lfs);
    alice.commit("gone.bin", b"gone");
    alice.commit("kept.bin", b"kept");
    publish(&alice, "old.bin", b"moved");
    bob.clone_from(URL).ok();
    sh(&alice, "git mv old.bin new.bin; git rm -q gone.bin; git commit -qm tidy");
    sh(&alice, "cp kept.bin copy.bin; git add .; git commit -qm copy; git push");
    for path in ["old.bin", "gone.bin", "OLD.bin"] {
        refusal(&bob, path).says("was deleted on main, by alice").says("or moved; pull");
    }
    is_granted(&alice, "gone.bin");
    bob.git("pull").ok();
    is_granted(&bob, "new.bin");
    refusal(&bob, "gone.bin").says("push it before you lock it");
    publish(&bob, "gone.bin", b"anew");
    is_granted(&bob, "gone.bin");
    // That object shows that he has pulled the move too.
    is_granted(&bob, "old.bin");
}

#[test]
fn after_the_manuals_move_nobody_is_refused_what_they_have_and_a_later_import_counts() {
    let (host, _sshd, alice, bob) = studio("", Person::with_newer_git_lfs);
    let old = host.init("repos/old.git", &[]);
    alice.git("remote set-url origin server:old").ok();
    write(alice.work.join("a.bin"), "one");
    sh(&alice, "git add .; GIT_COMMITTER_DATE=2020-01-01T00:00:00 git commit -qm first");
    publish(&alice, "b.bin", b"two");
    bob.clone_from("server:old").ok();
    let recipe =
        documented("docs/moving.md", "clone --mirror").replace("OLD_URL", "server:old").replace("NEW_URL", URL);
    sh(&alice, &format!("cd ..; {recipe}"));
    let import = || drop(host.admin("repo import imported").arg(&old).ok());
    import();
    for url in [URL, "server:imported"] {
        bob.git("remote set-url origin").arg(url).ok();
        is_granted(&bob, "a.bin");
        is_granted(&bob, "b.bin");
    }

    publish(&alice, "a.bin", b"three");
    import();
    refusal(&bob, "a.bin").says("pull it before you lock");
    bob.git("pull").ok();
    is_granted(&bob, "a.bin");
}

#[test]
fn the_users_page_works_with_what_init_writes() {
    let (host, _sshd, alice, bob) = studio("", Person::with_newer_git_lfs);
    host.configure("[locks]\nstale = warn");
    alice.git("lfs track *.psd").ok();
    publish(&alice, "hero.psd", b"one");
    bob.clone_from(URL).ok();
    publish(&alice, "hero.psd", b"two");
    sh(&bob, &documented("docs/users.md", "git lfs lock").replace("# Edit the file", "echo three >hero.psd #"));
}
