//! `push.requirePointers` and `push.maxBlobSize`, and the notes on files that should be pointers.

use std::collections::BTreeSet;

use serde_json::json;

use crate::guarded_pushes::{guard, guarded};
use crate::support::*;

const REQUIRE: &str = "[push]\nrequirePointers = true";
const REFUSAL: &str = "should be an LFS pointer";

/// Like `guarded`, but bob has no git-lfs.
fn with_careless_bob(config: &str) -> (Host, Daemon, Person, Person) {
    let (host, sshd, alice, bob) = guarded(config);
    bob.git("lfs uninstall").ok();
    bob.clone_from("server:game").ok();
    (host, sshd, alice, bob)
}

fn head(person: &Person) -> String {
    person.git("rev-parse --short=12 HEAD").ok().out.trim().to_owned()
}

#[test]
fn a_plain_file_is_refused_and_the_advice_repairs_the_commits_with_either_client() {
    let files = ["hero.psd", "art/deep/a sound.wav", "art/it's, \"$odd\" [1].wav", "art/größe.psd"];
    for client in CLIENTS {
        for (top, rule) in [("", "filter=lfs -text"), ("[attr]lfs filter=lfs diff=lfs merge=lfs -text\n", "lfs")] {
            let (_host, _sshd, alice, bob) = with_careless_bob(REQUIRE);
            let bob = client(bob);
            write(bob.work.join("art/.gitattributes"), format!("*.wav {rule}\nkept.psd -filter\n"));
            bob.commit(".gitattributes", format!("{top}*.bin {rule}\n*.psd {rule}\n").as_bytes());
            bob.commit("art/kept.psd", b"plain on purpose");
            bob.commit("empty.psd", b"");
            bob.sh("ln -s b.txt link.psd").ok();
            bob.commit("top.wav", b"outside art");
            bob.push().ok();

            let commits = files.map(|file| {
                bob.commit(file, file.as_bytes());
                head(&bob)
            });
            bob.commit("hero.psd", b"second version");
            write(bob.work.join("b.txt"), "not committed");
            let refusal = bob.push().fails();
            for (file, commit) in files.iter().zip(commits) {
                refusal.says(&format!("'{file}' in commit {commit} {REFUSAL}"));
            }
            let advice =
                refusal.lacks("kept.psd").lacks("empty.psd").err.lines().find(|line| line.contains("to repair"));
            bob.follow(advice.unwrap());
            bob.git("status --porcelain").ok().lacks(".psd");
            bob.has("hero.psd", b"second version");
            bob.git("show stash:b.txt").ok().says("not committed");
            bob.push().ok();

            alice.git("pull").ok().lacks("should have been pointers");
            alice.has("hero.psd", b"second version");
            files[1..].iter().for_each(|file| alice.has(file, file.as_bytes()));
            assert_eq!(alice.git("show HEAD~:hero.psd").ok().out, pointer(b"hero.psd"));
            assert_eq!(alice.git("show HEAD:art/kept.psd HEAD:top.wav").ok().out, "plain on purposeoutside art");
        }
    }
}

#[test]
fn a_plain_file_is_refused_and_repaired_with_the_store_in_s3() {
    let (host, _sshd, _, bob) = guard(Host::on_s3(REQUIRE));
    bob.git("lfs uninstall").ok();
    bob.clone_from("server:game").ok();
    bob.commit("hero.bin", b"plain");
    let refusal = bob.push().fails();
    bob.follow(refusal.says(REFUSAL).err.lines().find(|line| line.contains("to repair")).unwrap());
    bob.push().ok();
    host.download().has(b"plain");
    assert!(host.objects().is_empty());
}

#[test]
fn the_advice_converts_what_was_refused_and_no_more_in_one_go() {
    let track = r#"echo "*.tga filter=lfs diff=lfs merge=lfs -text" >>.gitattributes"#;
    for client in CLIENTS {
        let (host, _sshd, alice, bob) = with_careless_bob("");
        let bob = client(bob);
        bob.commit("old.bin", b"an old mistake");
        bob.push().ok();
        alice.git("lfs lock old.bin").ok();
        host.configure(REQUIRE);
        for (work, converted, new_lines) in [
            (format!("echo 1 >a.tga; git add -A; git commit -qm early; {track}"), "a.tga", 1),
            ("echo 2 >b.tga".to_owned(), "b.tga", 0),
            ("echo 3 >new.bin".to_owned(), "new.bin", 1),
            (r"mkdir pack; printf '\357\273\277*.wav filter=lfs\n' >pack/.gitattributes; for n in $(seq 150); do echo $n >pack/$n.wav; done".to_owned(), "pack/99.wav", 1),
        ] {
            bob.git("lfs uninstall").ok();
            let lines_before = read(bob.work.join(".gitattributes")).lines().count();
            bob.clone_from("server:game").ok();
            bob.sh(&format!("{work}; git add -A; git commit -qm work")).ok();
            bob.follow(&bob.push().fails());
            bob.push().ok();
            bob.git("show").arg(format!("HEAD:{converted}")).ok().says("oid sha256:");
            assert_eq!(read(bob.work.join(".gitattributes")).lines().count(), lines_before + new_lines, "{work}");
        }
    }
}

#[test]
fn the_advice_leaves_no_bare_pointer_where_a_later_commit_takes_the_file_out_of_lfs() {
    let (_host, _sshd, alice, bob) = with_careless_bob(REQUIRE);
    bob.commit("new.bin", b"plain");
    bob.commit(".gitattributes", b"*.bin filter=lfs\nnew.bin -filter\n");
    bob.push().fails().says("keeps 'new.bin' out of LFS").lacks("migrate");
    bob.commit(".gitattributes", b"a.bin filter=lfs\n");
    bob.sh("git reset -q --soft HEAD~2; git commit -qm untrack").ok();
    bob.follow(&bob.push().fails());
    bob.push().ok();
    alice.git("pull").ok();
    alice.has("new.bin", b"plain");
}

#[test]
fn the_advice_keeps_the_work_in_a_submodule_and_follows_a_renamed_file() {
    for client in CLIENTS {
        let (host, _sshd, _alice, bob) = with_careless_bob("[push]\nmaxBlobSize = 500b");
        let bob = client(bob);
        host.admin("repo create lib").ok();
        host.commit_text("lib", "main", "readme", "committed");
        bob.sh("git submodule add -q server:lib lib; git commit -qm lib; git config submodule.recurse true").ok();
        bob.push().ok();
        write(bob.work.join("lib/readme"), "work");
        bob.commit("first.dat", &[7; 600]);
        bob.sh("git mv first.dat second.dat; git commit -qm rename").ok();
        bob.follow(&bob.push().fails());
        bob.push().ok();
        bob.has("lib/readme", b"work");
        bob.has("second.dat", &[7; 600]);
    }
}

#[test]
fn no_migration_is_advised_whose_wildcard_would_convert_another_file() {
    let (_host, _sshd, _alice, bob) = with_careless_bob("[push]\nmaxBlobSize = 500b");
    bob.commit("d/a1.dat", b"small");
    bob.push().ok();
    bob.commit("d/#1.dat", &[7; 600]);
    bob.push().fails().says("a migration of 'd/#1.dat' would convert 'd/a1.dat' too").lacks("--include");
    bob.sh(&documented("docs/plain-files.md", "reset --soft").replace("PATH", "d/#1.dat")).ok();
    bob.push().ok();
    bob.git("show HEAD:d/#1.dat HEAD:d/a1.dat").ok().says(&format!("{}small", pointer(&[7; 600])));
}

#[test]
fn a_wildcard_is_checked_even_after_a_hundred_paths_that_share_one_pattern() {
    let (_host, _sshd, _alice, bob) = with_careless_bob("[push]\nmaxBlobSize = 500b");
    bob.commit("d/a1.dat", b"small");
    bob.push().ok();
    (0..100).for_each(|n| write(bob.work.join(format!("art/take #{n}.png")), [n; 600]));
    bob.git("add art").ok();
    bob.commit("d/#1.dat", &[107; 600]);
    bob.push().fails().says("a migration of 'd/#1.dat' would convert 'd/a1.dat' too").lacks("--include");
}

#[test]
fn an_old_large_file_may_be_renamed_again_after_a_merge_has_brought_its_new_version() {
    let (host, _sshd, _alice, bob) = with_careless_bob("");
    let text = "a line\n".repeat(100);
    bob.commit("f", text.as_bytes());
    bob.git("branch side").ok();
    bob.commit("f", format!("{text}more").as_bytes());
    bob.push().ok();
    host.configure("[push]\nmaxBlobSize = 500b");
    bob.sh(
        "git switch -q side; git mv f g; git commit -qm g; git merge -q --no-edit main; git mv g h; git commit -qm h",
    )
    .ok();
    bob.git("push origin side").ok();
}

#[test]
fn an_old_mistake_never_blocks_new_work() {
    let (host, _sshd, _alice, bob) = with_careless_bob("");
    bob.git("branch early").ok();
    bob.commit("old.bin", b"a mistake that the default lets in");
    bob.push().ok();
    host.configure(&format!("{REQUIRE}\nmaxBlobSize = 100b"));
    for work in [
        "echo more >> b.txt; git commit -qam more",
        "git branch side; git tag v1; git push origin side v1",
        "echo '*.png filter=lfs' >> .gitattributes; git commit -qam track",
        "git checkout -q early; echo c > c.txt; git add c.txt; git commit -qm c; git merge --no-edit main",
        "git checkout -q main; git mv old.bin moved.bin; git commit -qm move",
        "chmod +x moved.bin; git commit -qam mode",
        "git merge --no-commit early; git mv moved.bin merged.bin; git commit -qm merge",
    ] {
        bob.sh(work).ok();
        bob.push().ok();
    }
    for (work, path) in [
        ("echo changed > merged.bin", "merged.bin"),
        ("git mv b.txt b.bin", "b.bin"),
        ("echo gone > gone.bin; git add -A; git commit -qm add; git rm -q gone.bin", "gone.bin"),
        ("git merge -s ours --no-commit $(git commit-tree -m x -p HEAD~ HEAD:); echo evil > evil.bin", "evil.bin"),
    ] {
        bob.sh(&format!("git reset -q --hard origin/main; {work}; git add -A; git commit -qm x")).ok();
        assert_eq!(bob.push().fails().says(&format!("'{path}' in commit")).err.matches(REFUSAL).count(), 1);
    }
}

#[test]
fn a_file_that_a_commit_gives_to_lfs_must_be_a_pointer_at_the_tip() {
    let (_host, _sshd, alice, _bob) = guarded(REQUIRE);
    alice.sh("git lfs track '*.txt'; git add .gitattributes; git commit -qm track").ok();
    alice.push().fails().says(&format!("'b.txt' in commit {} {REFUSAL}", head(&alice)));
    alice.sh("git add --renormalize .; git commit -qm convert").ok();
    alice.push().ok();

    alice.commit("c.wav", b"plain");
    alice.push().ok();
    alice.sh("git lfs track '*.wav'; git add .gitattributes; git commit -qm track").ok();
    alice.follow(&alice.push().fails());
    alice.push().ok();
}

#[test]
fn a_large_file_is_refused_outside_lfs_and_the_advice_repairs_the_commits() {
    for client in CLIENTS {
        let (_host, _sshd, alice, bob) = guarded("[push]\nmaxBlobSize = 2k");
        let bob = client(bob);
        bob.commit("fits.dat", &bytes(1, 2048));
        bob.commit("in-lfs.bin", &bytes(2, 9000));
        bob.commit("big.dat", &bytes(3, 2049));
        bob.git("tag blob HEAD:big.dat").ok();
        bob.git("push origin blob").fails().says("in refs/tags/blob has 2.00 KiB").says("leave that tag out");
        let refusal = bob.push().fails();
        refusal.says(&format!("'big.dat' in commit {} has 2.00 KiB", head(&bob))).says("push.maxBlobSize is 2.00 KiB");
        bob.follow(refusal.lacks("fits.dat").lacks("in-lfs.bin"));
        bob.push().ok();
        alice.git("pull").ok();
        alice.has("big.dat", &bytes(3, 2049));

        write(bob.work.join("raw/.gitattributes"), "* -filter");
        bob.commit("raw/big.bin", &bytes(4, 2049));
        bob.push().fails().says("keeps 'raw/big.bin' out of LFS").lacks("migrate");
        bob.sh(
            "git reset -q --hard origin/main; head -c 3000 /dev/zero >'ends in a space '; git add -A; git commit -qm x",
        )
        .ok();
        bob.follow(&bob.push().fails());
        bob.push().ok();
    }
}

#[test]
fn fsck_and_import_note_the_plain_files_at_tips() {
    let host = Host::with(REQUIRE);
    let file = |path: &str, text: &str| (path.to_owned(), text.to_owned());
    let rule = file(".gitattributes", "*.psd filter=lfs");
    host.upload().put(b"stored").is(200);
    let first = vec![rule.clone(), file("fixed.psd", "plain once"), file("empty.psd", "")];
    host.import(&host.repo, &history("main", [first, vec![file("fixed.psd", &pointer(b"stored"))]]));
    host.admin("fsck game").ok().lacks("note");
    host.import(&host.repo, &history("untracked", [vec![file("a.psd", "plain")]]));
    host.import(&host.repo, &history("wrong", [vec![rule, file("a.psd", "plain")]]));

    let note = "note: a.psd in refs/heads/wrong should be an LFS pointer";
    host.admin("fsck game").ok().says(note).says("0 faults");
    assert_eq!(host.report("fsck")["should_be_pointers"], json!([{"path": "a.psd", "ref": "refs/heads/wrong"}]));
    host.admin("repo import copy").arg(&host.repo).ok().says(note);
}

#[test]
fn the_guard_starts_no_more_git_processes_for_a_thousand_commits() {
    let counts = [2, 1000].map(|commits| {
        let host = Host::with(&format!("{REQUIRE}\nmaxBlobSize = 1m"));
        host.admin("hook install game").ok();
        let work = host.init("work.git", &[]);
        let commit = |n: usize| {
            vec![(format!("{n}/.gitattributes"), format!("{n}.bin filter=lfs")), (format!("{n}/t"), n.to_string())]
        };
        host.import(&work, &history("main", (0..commits).map(commit)));
        host.sh("GIT_TRACE=~/trace git -C work.git push ~/repos/game.git main").ok();
        let trace = read(host.home.join("trace"));
        ["rev-list --stdin", "diff-tree", "cat-file", "ls-tree", "check-attr"]
            .map(|name| trace.matches(&format!("built-in: git {name}")).count())
    });
    assert_eq!(counts[0], counts[1]);
    assert!(counts[0].iter().sum::<usize>() > 4, "{counts:?}");
}

#[test]
fn random_attributes_are_read_as_git_reads_them() {
    const PATTERNS: [&str; 16] = [
        "*",
        "*.psd",
        "*.PSD",
        "/a.psd",
        "a/*",
        "a/**",
        "**/b/*.psd",
        "b",
        "b/",
        "!a.psd",
        "\"c d.psd\"",
        "[a-c].*",
        "c[[:space:]]d.psd",
        "[attr]big",
        "[attr]huge",
        "# *",
    ];
    const ASSIGNMENTS: [&str; 12] = [
        "filter=lfs",
        "filter=lfs",
        "filter=other",
        "-filter",
        "!filter",
        "filter",
        "big",
        "huge",
        "-big",
        "big=1",
        "binary",
        "in/valid",
    ];
    let directories = ["", "a/", "a/b/", "b/"];
    let paths = Vec::from_iter(
        directories.iter().flat_map(|directory| ["a.psd", "c d.psd", "b.txt"].map(|name| format!("{directory}{name}"))),
    );
    let (host, mut in_lfs) = (Host::with(REQUIRE), 0);
    host.admin("hook install game").ok();
    host.sh("git init -q work").ok();
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        for directory in directories {
            let mut text = String::new();
            for _ in 0..random.usize(..if directory.is_empty() { 12 } else { 4 }) {
                let [pattern, first, second] =
                    [&PATTERNS[..], &ASSIGNMENTS, &ASSIGNMENTS].map(|choices| *random.choice(choices).unwrap());
                text += &format!("{pattern} {first}\t{second}{}", if random.bool() { "\n" } else { "\r\n" });
            }
            write(host.home.join(format!("work/{directory}.gitattributes")), text);
        }
        paths.iter().for_each(|path| write(host.home.join("work").join(path), format!("{seed} {path}")));
        let commit = "git add -A; git -c user.name=a -c user.email=a@example.com commit-tree -m x $(git write-tree)";
        let commit = host.sh(&format!("cd work; {commit}")).ok().out.trim().to_owned();

        let by_git = host.command("git").args(["-C", "work", "check-attr", "filter", "--"]).args(&paths).ok().out;
        let expected = BTreeSet::from_iter(by_git.lines().filter_map(|line| line.strip_suffix(": filter: lfs")));
        let pushed = host.sh(&format!("git -C work push ~/repos/game.git {commit}:refs/heads/{seed}")).run();
        let is_refused = |path: &&str| pushed.err.contains(&format!("'{path}' in commit"));
        assert_eq!(BTreeSet::from_iter(paths.iter().map(String::as_str).filter(is_refused)), expected, "seed {seed}");
        in_lfs += expected.len();
    }
    assert!((40..440).contains(&in_lfs), "{in_lfs}");
}
