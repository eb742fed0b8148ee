//! What happens to an object once it is due: `expire`, and everything that then meets it.

use super::*;

const ONE_VERSION: &str = "audit = ~/audit.jsonl\n[retention \"**\"]\nversions = 1";
const THREE: &str = "echo '*.bin filter=lfs' >.gitattributes; put a.bin v1; put a.bin v2; put a.bin v3";

fn with_three_versions() -> impl Iterator<Item = Host> {
    both_stores(ONE_VERSION).inspect(|host| {
        host.make_history(THREE);
    })
}

#[test]
fn an_expired_object_passes_through_the_trash_and_gc_brings_it_back_only_when_told() {
    for host in with_three_versions() {
        host.admin("expire game").ok().says("nothing to expire");
        host.admin("gc game --grace 0s").ok().says("nothing to do");
        let commit = host.git("rev-parse main~").ok().out;
        let date = host.git("log -1 --format=%cs main~").env("TZ", "UTC").ok().out;
        let listed = host.admin("expire game --grace 0s --dry-run").ok();
        listed.says(&format!("a.bin  {}  {}  2 B", &commit[..12], date.trim())).says("2 objects (4 B) would expire");
        assert!(host.stored("objects").len() == 3 && !host.repo.join("hooks").exists());

        assert_eq!(host.expire(""), "v1 v2");
        assert_eq!(host.audit().last().unwrap()["what"], "expire");
        host.admin("gc game").ok().says("nothing to do");
        host.admin("fsck game").ok().says("2 old versions expired");
        host.download().get(b"v1").is(410).says("expired on 20").says("[retention \"**\"] versions = 1");
        host.download().get(b"never stored").is(404);

        host.admin("gc game --restore").ok().says("2 objects");
        host.download().has(b"v1");
        assert_eq!(host.report("fsck")["expired"], 0);

        assert_eq!(host.expire(""), "v1 v2");
        host.admin("gc game --grace 0s").ok().says("2 objects (4 B) deleted");
        host.admin("fsck game").ok();
        host.upload().put(b"v1").is(200);
        host.download().has(b"v1");
        host.admin("expire game").ok().says("nothing to expire");
        if host.prefix.is_none() {
            std::fs::remove_file(host.object_file(b"v1")).unwrap();
            host.admin("fsck game").fails().says(&format!("missing {}", oid(b"v1")));
        }
    }
}

#[test]
fn stock_git_lfs_shows_why_and_the_manual_shows_how_to_go_on() {
    for (client, config) in CLIENTS.into_iter().flat_map(|client| [(client, ""), (client, "[ssh]\ntransfer = false")]) {
        let host = Host::with(ONE_VERSION);
        host.make_history(
            "echo '*.bin filter=lfs' >.gitattributes; put a.bin a1; put b.bin b1; put kept.bin k1; git tag old
            git rm -q a.bin b.bin; git commit -qm gone; git tag keeps-k1; put a.bin a2; put b.bin b2; put kept.bin k2
            git rev-parse old >../old; git tag -d old",
        );
        assert_eq!(host.expire(""), "a1 b1");
        host.configure_more(config);
        let (_server, sshd) = (host.serve(""), host.sshd(""));
        let alice = client(Person::with_account(&host, &sshd, "alice"));
        alice.clone_from("server:~/repos/game.git").ok();
        alice.has("a.bin", b"a2");
        let recipe =
            documented("docs/space.md", "SKIP_SMUDGE").replace("OLD_COMMIT", read(host.home.join("old")).trim());
        let ran = alice.command("sh").args(["-ec", &recipe]).fails();
        ran.says("expired on 20").says("versions = 1").says(&oid(b"a1")).says(&oid(b"b1")).lacks("panic");
        alice.has("a.bin", pointer(b"a1").as_bytes());
        alice.has("kept.bin", b"k1");
        assert_eq!(alice.git("status --porcelain").ok().out, "");
    }
}

#[test]
fn a_push_that_makes_an_old_version_current_gets_it_back_or_is_refused() {
    for host in with_three_versions() {
        let push = |script: &str| {
            let identity = "export GIT_AUTHOR_NAME=a GIT_COMMITTER_NAME=a EMAIL=a@example.com";
            host.sh(&format!("{identity}; cd work; push() {{ git push -q ../repos/game.git \"$@\"; }}; {script}"))
        };
        let pushes = [
            ("push main~:refs/heads/old", "push :old"),
            ("git tag -fam old old main~; push old", "push :refs/tags/old"),
            ("push main~^{tree}:refs/tags/tree", "push :refs/tags/tree"),
            ("git switch -qC revert main; git revert --no-edit HEAD; push revert:main", "push -f main"),
            ("push -f main~:main", "push -f main"),
        ];
        for (script, undo) in pushes {
            host.expire("").says("v2");
            push(script).ok();
            host.download().has(b"v2");
            host.admin("fsck game").ok();
            push(undo).ok();
        }
        host.expire("");
        host.admin("gc game --grace 0s").ok();
        // The records count even after the rule is gone.
        host.configure("");
        for (script, _) in pushes {
            push(script).fails().says("'a.bin' needs the LFS object").says("expired on");
        }
        push("git switch -q revert; git revert --no-edit HEAD; push revert").ok();
    }
}

#[test]
fn gc_saves_an_expired_object_that_has_reached_a_tip_past_the_hooks() {
    for host in with_three_versions() {
        host.expire("");
        host.git("branch old main~").ok();
        host.admin("fsck game").fails().says(&format!("missing {}", oid(b"v2")));
        host.admin("gc game --grace 0s").ok().says("1 object (2 B) brought back").says("1 object (2 B) deleted");
        host.download().has(b"v2");
    }
}

#[test]
fn nothing_moves_if_history_is_incomplete_or_another_repository_may_need_it() {
    let cases = [
        ("git rev-parse main~ >shallow", "shallow"),
        ("git config remote.x.promisor true", "partial"),
        ("rm objects/$(git rev-parse main~2 | sed 's|..|&/|')", "failed"),
        ("rm objects/$(git rev-parse main~:a.bin | sed 's|..|&/|')", "failed"),
        ("rm objects/$(git rev-parse main~^{tree} | sed 's|..|&/|')", "failed"),
        ("echo 1111111111111111111111111111111111111111 >refs/heads/broken", "failed"),
        (
            "git init -q --bare ../other.git; echo 1111111111111111111111111111111111111111 >../other.git/refs/heads/x",
            "--force",
        ),
        ("mkdir hooks; echo mine >hooks/pre-receive", "hook install"),
    ];
    for (damage, cause) in cases {
        let host = Host::with(ONE_VERSION);
        host.make_history(THREE);
        host.sh(&format!("cd repos/game.git; {damage}")).ok();
        host.admin("expire game --grace 0s").fails().says(cause);
        assert_eq!(host.objects().len(), 3, "{damage}");
    }

    let host = Host::with(ONE_VERSION);
    host.make_history(&format!("put kept v1; put kept x; {THREE}"));
    host.configure("[retention \"game\"]\nversions = 1\npath = a.bin");
    host.sh(
        "cd repos/game.git; git rev-parse main~2 >info/grafts || { mkdir info; git rev-parse main~2 >info/grafts; }",
    )
    .ok();
    assert_eq!(host.expire("--dry-run"), "v2");
    host.sh("git clone -q --bare work repos/borrower.git").ok();
    assert_eq!(host.expire(""), "");
}

#[test]
fn an_upload_or_a_claim_protects_an_object_whatever_its_commits_date() {
    let host = Host::with(ONE_VERSION);
    host.make_history(THREE);
    host.age_objects();
    host.upload().batch(&[], &[b"v1"]).is(200);
    assert_eq!(host.report("expire")["expired"]["oids"], serde_json::json!([oid(b"v2")]));
}

#[test]
fn with_s3_migrate_rename_fork_and_mirror_carry_expiries_along() {
    for host in with_three_versions() {
        host.admin("repo fork game before").ok();
        host.admin("expire before --grace 0s").ok().says("2 objects");
        assert_eq!(host.expire(""), "v1 v2");
        host.configure_more("[quota \"game\"]\nsize = 1k");
        host.admin("repo fork game fork").ok();
        host.admin("repo rename game new").ok();
        host.admin("status new").ok().says("quota");
        let host = if host.prefix.is_some() {
            host.admin("migrate --all --to disk").ok();
            host.moved_to(None, ONE_VERSION)
        } else {
            let host = host.moved_to(Some(&format!("test/{}", fastrand::u64(..))), ONE_VERSION);
            host.admin("migrate --all --to s3").ok();
            host
        };
        host.admin("gc --all").ok().lacks("brought back");
        for repo in ["before", "fork", "new"] {
            host.admin(&format!("fsck {repo}")).ok().says("2 old versions expired");
            Wire::open(&mut host.transfer_at(repo, "download")).get(b"v1").is(410);
        }
        let sshd = host.sshd("");
        let alice = Person::with_account(&host, &sshd, "alice");
        alice
            .git("lfs-sync mirror server:~/repos/new.git copy")
            .ok()
            .says("skipped a.bin")
            .says("Downloaded 1 LFS object");
    }
}

#[test]
fn the_detached_head_of_a_linked_work_tree_is_a_tip() {
    let host = Host::with(ONE_VERSION);
    host.make_history(THREE);
    host.git("worktree add -q --no-checkout --detach").arg(host.home.join("linked")).arg("main~").ok();
    assert_eq!(host.expire(""), "v1");
}

#[test]
fn force_installs_the_hooks_where_it_can_and_says_so_where_it_cannot() {
    for (setup, note) in [("true", "installed the hooks"), ("mkdir hooks; echo mine >hooks/pre-receive", "not guarded")]
    {
        let host = Host::with(ONE_VERSION);
        host.make_history(THREE);
        host.sh(&format!("cd repos/game.git; {setup}")).ok();
        host.admin("expire game --grace 0s --force").ok().says(note).says("2 objects");
    }
}

#[test]
fn expire_installs_a_missing_post_receive_hook_and_names_one_that_does_not_call_ours() {
    let host = Host::with(ONE_VERSION);
    host.make_history(THREE);
    host.admin("hook install game").ok();
    let hook = host.repo.join("hooks/post-receive");
    std::fs::remove_file(&hook).unwrap();
    host.admin("expire game --grace 0s").ok().says("installed the hooks").says("2 objects");
    read(&hook).says("hook post-receive");

    host.admin("gc game --restore").ok();
    write(&hook, "#!/bin/sh\necho mine");
    host.admin("expire game --grace 0s").ok().says("no post-receive hook calls ours").lacks("installed");
    assert_eq!(read(&hook), "#!/bin/sh\necho mine");
    // The nightly run prints nothing.
    host.admin("doctor").run().says("no post-receive hook calls git-lfs-host, so expire is not safe");

    host.admin("gc game --restore").ok();
    std::fs::remove_file(host.repo.join("hooks/pre-receive")).unwrap();
    host.admin("expire game --grace 0s").ok().says("installed the hook that guards pushes, but no post-receive");
}

#[test]
fn an_object_that_expired_in_a_neighbor_is_borrowed_once_a_tip_there_needs_it() {
    let host = Host::with(ONE_VERSION);
    host.make_history(THREE);
    host.admin("repo fork game fork").ok();
    host.admin("expire fork --grace 0s").ok().says("2 objects");
    host.sh("git -C repos/fork.git branch old main~").ok();
    assert_eq!(host.expire(""), "v1");
}

#[test]
fn a_new_ref_at_the_default_branch_claims_nothing() {
    let host = Host::with(ONE_VERSION);
    host.make_history(THREE);
    host.age_objects();
    host.admin("hook install game").ok();
    host.sh("cd work; git push -q ../repos/game.git main:refs/heads/topic").ok();
    host.sh("cd repos/game.git; git branch -qD topic").ok();
    write(host.home.join("work/a.bin"), pointer(b"v1"));
    host.sh("cd work; git -c filter.lfs.process= -c filter.lfs.clean= -c user.name=a -c user.email=a@example.com commit -qam back").ok();
    host.git("fetch -q").arg(host.home.join("work")).arg("main:main").ok();
    host.admin("expire game").ok().says("2 objects");
}

#[test]
fn a_real_revert_of_an_expired_version_leaves_the_tip_whole() {
    let pushes = ["git push origin main", "git lfs-sync push origin main; git push --no-verify origin main"];
    for (client, push) in [(CLIENTS[0], pushes[0]), (CLIENTS[1], pushes[0]), (CLIENTS[0], pushes[1])] {
        for is_trash_emptied in [false, true] {
            let host = Host::with(ONE_VERSION);
            let sshd = host.sshd("");
            let alice = client(Person::with_account(&host, &sshd, "alice"));
            alice.start("server:~/repos/game.git");
            for version in [b"v1", b"v2"] {
                alice.commit("a.bin", version);
                alice.push().ok();
            }
            host.admin("expire game --grace 0s").ok().says("1 object");
            if is_trash_emptied {
                host.admin("gc game --grace 0s").ok().says("deleted");
            }
            alice.git("revert --no-edit HEAD").ok();
            alice.command("sh").args(["-ec", push]).ok();
            host.download().has(b"v1");
        }
    }
}

#[test]
fn a_tag_gets_a_version_out_of_the_trash_for_someone_who_lacks_it() {
    for client in CLIENTS {
        let host = Host::with(ONE_VERSION);
        host.make_history(THREE);
        host.expire("");
        let sshd = host.sshd("");
        let alice = client(Person::with_account(&host, &sshd, "alice"));
        alice.clone_from("server:~/repos/game.git").ok();
        let recipe = documented("docs/space.md", "git tag").replace("OLD_COMMIT", "HEAD~");
        alice.command("sh").args(["-ec", &recipe]).ok();
        alice.git("revert --no-edit HEAD").ok();
        alice.has("a.bin", b"v2");
        alice.push().ok();
    }
}

#[test]
fn a_new_remote_must_be_fetched_before_the_first_push_as_the_manual_says() {
    for client in CLIENTS {
        let host = Host::with(ONE_VERSION);
        host.make_history(THREE);
        host.expire("");
        host.admin("repo fork game fork").ok();
        let sshd = host.sshd("");
        let alice = client(Person::with_account(&host, &sshd, "alice"));
        alice.clone_from("server:~/repos/game.git").ok();
        alice.git("switch -qc topic").ok();
        alice.commit("a.bin", b"v4");
        let recipe = documented("docs/space.md", "git remote add").replace("NEW_URL", "server:~/repos/fork.git");
        alice.command("sh").args(["-ec", &recipe.replace("git fetch new", "true")]).fails().says("(missing) a.bin");
        alice.git("remote remove new").ok();
        alice.command("sh").args(["-ec", &recipe]).ok();
        host.admin("fsck fork").ok().says("checked 2 objects");
    }
}
