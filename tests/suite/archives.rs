//! `archive.lfs`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::guarded_pushes::guarded;
use crate::support::*;

const ON: &str = "[archive]\nlfs = true";
/// Enough for the hash to run on a second thread.
const LARGE: usize = (1 << 20) + 1;

impl Host {
    /// `git archive --remote` as alice, with these words. The archive goes to `~/out`.
    pub fn archive(&self, repo: &str, words: &str) -> Command {
        script(self.home.join("upload-archive"), r#"exec git-lfs-shell --user alice -c "git-upload-archive '$1'""#);
        self.sh(&format!("git archive --exec=./upload-archive --remote={repo} {words} >out"))
    }

    /// Has `*.bin` in LFS from now on.
    pub fn track(&self, repo: &str) {
        self.commit_text(repo, "main", ".gitattributes", "*.bin filter=lfs");
    }
}

/// Each path with what it is: a link's target, or a file's content and whether it is executable.
fn unpacked(top: &Path) -> Vec<(PathBuf, String)> {
    let describe = |path: &Path| match fs::read_link(path) {
        Ok(target) => target.display().to_string(),
        _ if path.is_dir() => String::new(),
        _ => format!("{} {}", oid(&fs::read(path).unwrap()), path.metadata().unwrap().permissions().mode() & 0o100),
    };
    tree(top).iter().map(|path| (path.strip_prefix(top).unwrap().to_owned(), describe(path))).collect()
}

#[test]
fn each_format_has_what_a_local_archive_with_git_lfs_has() {
    let (host, _sshd, alice, bob) = guarded(ON);
    // The serving account has a filter that would fail.
    write(host.home.join(".gitconfig"), "[filter \"lfs\"]\nprocess = false\nsmudge = false\nrequired = true\n");
    let long = "long name ".repeat(15);
    write(alice.work.join("art/.gitattributes"), "*.wav filter=lfs\nsecret.bin export-ignore\nversion export-subst\n");
    for (n, path) in ["art/a.wav", "art/größe.bin", "art/secret.bin", "art/a:b\\c.bin", &format!("{long}/{long}.bin")]
        .into_iter()
        .enumerate()
    {
        write(alice.work.join(path), bytes(n as u64, 512 * n + n % 2));
    }
    write(alice.work.join("art/version"), "$Format:%H$");
    write(alice.work.join("example.txt"), pointer(b"a"));
    alice.sh(&format!("chmod +x a.bin; ln -s '{long}/{long}.bin' link.bin")).ok();
    alice.commit("art/large.bin", &bytes(9, LARGE));
    alice.git("tag -a -m release v1").ok();
    alice.git("push origin main v1").ok();

    for (format, unpack) in [
        ("tar", "tar -xf"),
        ("tar.gz -9", "tar -xzf"),
        ("tgz", "tar -xzf"),
        ("zip -0", "unzip -q"),
        ("zip", "unzip -q"),
    ] {
        for words in ["main", "--prefix=game-1/ v1", "--prefix x- HEAD art a.bin", "main -- . ':!art/a.wav'"] {
            let [local, remote] = [(&alice, ""), (&bob, "--remote=server:game")].map(|(person, remote)| {
                let archive = format!("git archive {remote} --format={format} {words} >../out");
                person.sh(&format!("{archive}; rm -rf ../x; mkdir ../x; cd ../x; LC_ALL=C.UTF-8 {unpack} ../out")).ok();
                unpacked(&person.home.join("x"))
            });
            assert_eq!(remote, local, "{format} {words}");
            assert!(remote.iter().any(|(_, content)| content.starts_with(&oid(&bytes(9, LARGE)))));
        }
    }
    let commit = alice.git("rev-parse main").ok().out;
    bob.sh("git archive --remote=server:game v1 >../out; git get-tar-commit-id <../out").ok().says(&commit);
    bob.sh("git archive --remote=server:game -v -o ../out.zip v1; unzip -z ../out.zip")
        .ok()
        .says(&commit)
        .says("a.bin");
    // The attributes are the commit's, although they lie above the directory.
    bob.sh("git archive --remote=server:game main:art | tar -x large.bin").ok();
    bob.has("large.bin", &bytes(9, LARGE));

    let one_file = documented("docs/archives.md", "tar -xO").replace("git@example.com:art/game", "server:game");
    bob.sh(&one_file.replace("art/hero.psd", "art/large.bin")).ok();
    bob.has("hero.psd", &bytes(9, LARGE));
}

#[test]
fn without_the_key_or_without_lfs_files_the_archive_is_gits_own() {
    let host = Host::with("");
    host.track("game");
    host.add_file("game", "main", "a.bin", b"content");
    let is_gits_own = |words: &str| {
        host.archive("game", words).ok();
        host.sh(&format!("git -C repos/game.git archive {words} | cmp -s - out")).run().code == Some(0)
    };
    assert!(is_gits_own("main"));
    host.configure(ON);
    assert!(!is_gits_own("main"));
    assert!(is_gits_own("--format=zip -9 main .gitattributes") && is_gits_own("--list"));
}

#[test]
fn git_and_the_rules_still_decide_what_may_be_archived() {
    let host = Host::with(&format!("{ON}\n[repo \"game\"]\nread = alice\nwrite = {}", account()));
    host.track("game");
    host.add_file("game", "main", "a.bin", b"content");
    let commit = host.git("rev-parse main").ok().out.trim().to_owned();
    for (words, cause) in [
        (commit.as_str(), "no such ref"),
        ("main~1", "no such ref"),
        ("main absent", "'absent' did not match"),
        ("--format=rar main", "not 'rar'"),
        ("--format=zip -12 main", "-0 to -9"),
        ("--add-file=/etc/hostname main", "--add-file"),
        (&format!("--prefix='{}\n' main", "x".repeat(100)), "line break"),
        ("", "usage"),
    ] {
        host.archive("game", words).fails().says(cause);
        assert_eq!(read(host.home.join("out")), "");
    }
    host.git("config uploadArchive.allowUnreachable true").ok();
    host.archive("game", &commit).ok();
    host.configure(&format!("{ON}\n[repo \"game\"]\nread = bob"));
    host.archive("game", "main").fails().says("alice may not read it");
}

#[test]
fn a_missing_expired_or_corrupt_object_fails_the_command_and_is_named() {
    let config = format!("{ON}\n[retention \"game\"]\nversions = 1");
    for host in both_stores(&config) {
        host.track("game");
        host.git("config uploadArchive.allowUnreachable true").ok();
        host.add_file("game", "main", "old.bin", b"first");
        host.add_file("game", "main", "old.bin", b"second");
        std::thread::sleep(std::time::Duration::from_millis(1100));
        host.admin("expire game --grace 0s").ok().says("1 object");
        host.archive("game", "main~1")
            .fails()
            .says(&format!("'old.bin' is the LFS object {}, which expired", oid(b"first")));

        host.commit_text("game", "main", "lost.bin", &pointer(b"lost"));
        host.commit_text(
            "game",
            "main",
            "encrypted.bin",
            &pointer(b"second").replace("oid ", "ext-0-x sha256:1\noid "),
        );
        host.archive("game", "main")
            .fails()
            .says("'lost.bin' is the LFS object")
            .says("'encrypted.bin' needs a git-lfs extension");
        assert_eq!(read(host.home.join("out")), "");
        host.archive("game", "main ':!lost.bin' ':!encrypted.bin'").ok();
        assert_eq!(host.sh("tar -xOf out old.bin").ok().out, "second");

        host.plant(&object_path(b"second"), b"rotten");
        for (format, unpack) in [("tar", "tar -xOf"), ("tgz", "tar -xOzf"), ("zip", "unzip -p")] {
            host.archive("game", &format!("--format={format} main old.bin")).fails().says("'old.bin'").says("damaged");
            host.sh(&format!("{unpack} out")).fails().lacks("rotten");
        }
    }
}

#[test]
fn objects_come_from_the_store_that_lfsconfig_names_if_the_user_may_read_that() {
    let rules = format!("{ON}\n[repo \"*\"]\nwrite = {}\n[repo \"game\"]\nread = alice", account());
    let host = Host::with(&rules);
    host.admin("repo create assets").ok();
    host.add_file("assets", "main", "a.bin", b"lent");
    host.track("game");
    host.commit_text("game", "main", ".lfsconfig", "[lfs]\nurl = git@server:assets.git");
    host.commit_text("game", "main", "a.bin", &pointer(b"lent"));
    host.archive("game", "main").fails().says("'a.bin' is the LFS object");
    host.configure_more("[repo \"assets\"]\nread = alice");
    host.archive("game", "main").ok();
    assert_eq!(host.sh("tar -xOf out a.bin").ok().out, "lent");
}
