//! The hooks, through real git.

use crate::support::*;

/// A guarded repository with `a.bin` and `b.txt`, and two people who have cloned it.
pub fn guarded(config: &str) -> (Host, Daemon, Person, Person) {
    guard(Host::with(config))
}

pub fn guard(host: Host) -> (Host, Daemon, Person, Person) {
    host.admin("hook install game").ok();
    let sshd = host.sshd("");
    let [alice, bob] = ["alice", "bob"].map(|name| Person::behind_shell(&host, &sshd, name));
    alice.start("server:game");
    alice.commit("a.bin", b"a");
    alice.commit("b.txt", b"b");
    alice.push().ok();
    bob.clone_from("server:game").ok();
    (host, sshd, alice, bob)
}

#[test]
fn a_push_that_changes_deletes_or_renames_anothers_locked_file_is_refused() {
    let (host, _sshd, alice, bob) = guarded("audit = ~/audit.jsonl");
    let time = host.upload_as("alice").lock("b.txt").is(201).argument("locked-at").unwrap();
    for change in [
        "echo more >> b.txt",
        "git rm -q b.txt",
        "git mv b.txt c.txt",
        "chmod +x b.txt",
        "echo other > B.TXT",
        "echo more >> b.txt; git commit -qam first; echo -n b > b.txt",
    ] {
        bob.command("sh")
            .args(["-ec", &format!("git reset -q --hard origin/main; {change}; git add -A; git commit -qm x")])
            .ok();
        for target in ["main", "refs/heads/side", "refs/tags/v1"] {
            let pushed = bob.git(&format!("push --no-verify origin HEAD:{target}")).fails();
            pushed.says(&format!("'b.txt' is locked by alice since {time}"));
        }
    }
    assert_eq!(host.audit().pop().unwrap()["what"], "push");
    alice.commit("b.txt", b"the owner may");
    alice.push().ok();
}

#[test]
fn commits_that_the_server_has_and_what_a_merge_carries_along_do_not_count() {
    let (_host, _sshd, alice, bob) = guarded("");
    alice.git("lfs lock b.txt").ok();
    alice.commit("b.txt", b"alice's");
    alice.push().ok();
    bob.commit("c.txt", b"bob's");
    bob.git("pull --no-rebase --no-commit").ok();
    bob.commit("b.txt", b"slipped into the merge");
    bob.git("push --no-verify").fails().says("locked by alice");
    bob.git("reset --hard HEAD^").ok();
    bob.git("pull --no-rebase --no-edit").ok();
    bob.git("push --no-verify origin main main~2:refs/heads/old").ok();
    bob.git("push --no-verify origin :old").ok();
}

#[test]
fn a_merge_may_give_way_to_the_owner_of_a_lock_but_not_throw_their_work_away() {
    let (_host, _sshd, alice, bob) = guarded("");
    bob.git("checkout -qb early").ok();
    bob.commit("b.txt", b"bob's, before the lock");
    bob.push().ok();
    alice.git("lfs lock b.txt").ok();
    alice.git("lfs lock new.txt").ok();
    alice.commit("b.txt", b"alice's");
    alice.commit("new.txt", b"alice's");
    alice.push().ok();
    bob.git("fetch").ok();
    for (start, merge, refused) in [
        ("origin/main", "-X theirs early", Some("b.txt")),
        ("early", "-X ours origin/main", Some("b.txt")),
        ("early", "-s ours origin/main", Some("new.txt")),
        ("origin/main", "-X ours early", None),
        ("early", "-X theirs origin/main", None),
    ] {
        bob.git(&format!("checkout -q --detach {start}")).ok();
        bob.git(&format!("merge --no-edit {merge}")).ok();
        let mut push = bob.git("push --no-verify --force origin HEAD:refs/heads/merged");
        match refused {
            Some(path) => push.fails().says(&format!("'{path}' is locked by alice")).code,
            None => push.ok().code,
        };
    }
    bob.git("checkout -q --orphan unrelated").ok();
    bob.git("rm -rfq .").ok();
    bob.commit("own.txt", b"bob's");
    bob.git("merge --no-edit --allow-unrelated-histories origin/main").ok();
    bob.git("push --no-verify origin HEAD").ok();
}

#[test]
fn rewinding_the_default_branch_past_a_change_to_anothers_locked_file_is_refused() {
    let (_host, _sshd, alice, bob) = guarded("");
    alice.git("lfs lock a.bin").ok();
    alice.commit("a.bin", b"alice's");
    alice.commit("c.txt", b"not locked");
    alice.push().ok();
    alice.git("push origin main:refs/heads/copy").ok();
    bob.git("push --force --no-verify").fails().says("'a.bin' is locked by alice");
    bob.commit("d.txt", b"bob's");
    bob.git("push --force --no-verify").fails().says("'a.bin' is locked by alice");
    bob.git("fetch").ok();
    bob.git("push --force --no-verify origin origin/main^:refs/heads/main").ok();
    alice.git("push --force origin main~2:main").ok();
}

#[test]
fn another_branch_may_go_unless_it_has_the_only_copy_of_the_lock_owners_work() {
    let (_host, _sshd, alice, bob) = guarded("");
    bob.git("checkout -qb bobs").ok();
    bob.commit("b.txt", b"bob's, before the lock");
    bob.push().ok();
    alice.git("checkout -qb draft").ok();
    alice.commit("b.txt", b"alice's");
    alice.git("lfs lock b.txt").ok();
    alice.git("push --no-verify origin draft draft:refs/tags/v1").ok();

    let push = |refspecs: &str| bob.git(&format!("push --force --no-verify origin {refspecs}"));
    push("main:bobs").ok();
    push(":draft :v1").fails().says("'b.txt' is locked by alice");
    push(":v1").ok();
    for refspec in [":draft", "main:draft"] {
        push(refspec).fails().says("'b.txt' is locked by alice");
    }
    alice.git("checkout -q main").ok();
    alice.git("merge --squash draft").ok();
    alice.git("commit -qm squashed").ok();
    alice.push().ok();
    push(":draft").ok();

    // Under another name in git, the commit's date tells that it is hers.
    write(alice.work.join("b.txt"), "later");
    alice
        .git("commit -qam later --author")
        .arg("A. Smith <as@example.com>")
        .env("GIT_COMMITTER_DATE", "2099-01-01 00:00")
        .ok();
    alice.git("push origin main:refs/heads/later").ok();
    push(":later").fails().says("'b.txt' is locked by alice");
}

#[test]
fn the_hook_and_fsck_see_a_pointer_that_only_a_tag_on_a_tree_or_blob_reaches() {
    let (host, _sshd, _alice, bob) = guarded("");
    for (tag, options, target, path) in [
        ("tree", "", "HEAD^{tree}", "art/new.bin"),
        ("annotated", "-m note", "HEAD^{tree}", "art/new.bin"),
        ("blob", "", "HEAD:art/new.bin", "refs/tags/blob"),
    ] {
        bob.commit("art/new.bin", tag.as_bytes());
        bob.git(&format!("tag {options} {tag} {target}")).ok();
        let push = || bob.git(&format!("push --no-verify origin {tag}"));
        bob.follow(push().fails().says(&format!("'{path}' points to the LFS object {}", oid(tag.as_bytes()))));
        push().ok();

        std::fs::remove_file(host.object_file(tag.as_bytes())).unwrap();
        host.admin("fsck game").fails().says(&format!("{}, for {path} in refs/tags/{tag}", oid(tag.as_bytes())));
        host.upload().put(tag.as_bytes()).is(200);
    }
    host.admin("fsck game").ok();
}

#[test]
fn a_pointer_without_its_object_is_refused_and_the_fix_works() {
    let (host, _sshd, _alice, bob) = guarded("");
    bob.commit("new.bin", b"first");
    bob.commit("new.bin", b"second");
    bob.commit("empty.txt", pointer(b"").as_bytes());
    bob.commit("example.txt", (pointer(b"absent") + "is what a pointer looks like").as_bytes());
    host.upload().put(b"second").is(200);
    bob.git("push --no-verify")
        .fails()
        .says(&oid(b"first"))
        .says("'new.bin'")
        .says("git lfs push --all")
        .lacks(&oid(b"second"));
    bob.git("lfs push --all origin main").ok();
    bob.git("push --no-verify").ok();

    // Moving a file whose object was lost long ago adds no pointer.
    std::fs::remove_file(host.object_file(b"a")).unwrap();
    bob.git("mv a.bin moved.bin").ok();
    bob.git("commit -qm move").ok();
    bob.git("push --no-verify").ok();
}

#[test]
fn release_on_push_frees_the_pushers_locks_on_what_reached_the_default_branch() {
    let (host, _sshd, alice, _bob) = guarded("");
    alice.git("lfs lock a.bin").ok();
    alice.git("lfs lock b.txt").ok();
    alice.commit("a.bin", b"off by default");
    alice.push().ok();
    host.configure("[locks]\nreleaseOnPush = true");
    alice.commit("a.bin", b"done");
    alice.git("push origin HEAD:side").ok();
    assert_eq!(host.download().paths(10), ["a.bin", "b.txt"]);
    alice.push().ok().says("released your lock on a.bin");
    assert_eq!(host.download().paths(10), ["b.txt"]);
}

#[test]
fn main_is_the_default_branch_where_head_names_none() {
    let (host, _sshd, alice, bob) = guarded("[locks]\nreleaseOnPush = true");
    host.git("symbolic-ref HEAD refs/heads/never-pushed").ok();
    alice.git("lfs lock a.bin").ok();
    alice.commit("a.bin", b"done");
    alice.git("push origin HEAD:side").ok();
    alice.push().ok().says("released your lock on a.bin");
    alice.git("lfs lock a.bin").ok();
    // On a draft this would pass, because another ref has the commit.
    bob.git("push --no-verify --force origin main").fails().says("'a.bin' is locked by alice");
}

#[test]
fn an_existing_hook_is_kept_and_the_advice_for_it_works() {
    let host = Host::with("");
    let hook = host.repo.join("hooks/pre-receive");
    script(&hook, "echo mine");
    let advice = host.admin("hook install game").fails().says("post-receive: installed").out.clone();
    assert_eq!(read(&hook), "#!/bin/sh\necho mine\n");
    script(&hook, &advice.lines().filter_map(|line| line.strip_prefix("game:     ")).collect::<Vec<_>>().join("\n"));
    host.admin("hook install --all").ok().says("pre-receive: already in place");
    let work = host.init("work.git", &[]);
    host.import(&work, &history("main", [vec![("a".into(), pointer(b"absent"))]]));
    host.sh("git -C work.git push ~/repos/game.git main").fails().says("which the server lacks");

    host.git("config core.hooksPath /nowhere").ok();
    host.admin("hook install game").fails().says("/nowhere/pre-receive");
}

#[test]
fn a_created_repository_is_guarded_under_the_configuration_that_was_named() {
    let host = Host::new();
    write(host.home.join("named"), "[host]\nroot = repos\naudit = audit.jsonl");
    host.admin("--config named repo create new").ok();
    host.point_to("main", &[b"absent"]);
    host.git("push ../new.git main").fails().says("which the server lacks");
    assert_eq!(host.audit()[0]["repository"], "new");
}

#[test]
fn the_number_of_git_processes_does_not_grow_with_the_push() {
    let counts = [1, 300].map(|commits| {
        let host = Host::with("");
        host.admin("hook install game").ok();
        host.upload().put(b"x").is(200);
        let work = host.init("work.git", &["--object-format=sha1"]);
        host.import(
            &work,
            &history(
                "main",
                (0..commits).map(|n| vec![(format!("{n}.bin"), pointer(b"x")), ("t".into(), n.to_string())]),
            ),
        );
        host.sh("GIT_TRACE=~/trace git -C work.git push ~/repos/game.git main").ok();
        ["rev-list --stdin", "diff-tree", "cat-file"]
            .map(|name| read(host.home.join("trace")).matches(&format!("built-in: git {name}")).count())
    });
    assert_eq!(counts, [[1, 1, 2]; 2]);
}

#[test]
fn the_hooks_work_under_gitolite() {
    let (host, people) = crate::shared_account::gitolite();
    write(host.config_file(), documented("docs/gitolite.md", "[host]"));
    host.admin("hook install --all").ok();
    let sshd = host.sshd("");
    let [_, bob, carol, ..] = people.map(|person| person.via(&sshd));
    bob.start("server:game");
    bob.commit("a.bin", b"a");
    bob.git("push --no-verify origin main").fails().says("which the server lacks");
    bob.git("lfs lock a.bin").ok();
    bob.push().ok();
    carol.clone_from("server:game").ok();
    carol.commit("a.bin", b"carol's");
    carol.git("push --no-verify").fails().says("locked by bob");
}

#[test]
fn a_merge_must_not_drop_the_move_of_a_locked_submodule() {
    let (host, _sshd, alice, bob) = guarded("");
    let pin = |digit: &str| {
        alice
            .sh(&format!("git update-index --add --cacheinfo 160000,{},sub; git commit -qm pin", digit.repeat(40)))
            .ok();
        alice.push().ok();
    };
    pin("1");
    bob.git("pull").ok();
    bob.commit("c.txt", b"c");
    host.upload_as("alice").lock("sub").is(201);
    pin("2");
    bob.git("pull --no-rebase --no-edit -s ours").ok();
    bob.git("push --no-verify").fails().says("'sub' is locked by alice");
}
