//! `init`, `user`, `repo` and `authorized-keys`.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::configuration::encodings;
use crate::support::*;

#[test]
fn init_writes_a_configuration_once_and_prints_a_block_that_sshd_takes() {
    let host = Host::new();
    let printed = host.admin("--config etc/config init --root").arg("my \"git\" #1").ok().out;
    host.command("/usr/sbin/sshd").args(["-t", "-f"]).arg(host.sshd_config(&printed)).ok();
    printed.says("ExposeAuthInfo yes").says(&format!("git-lfs-shell --config {}/etc/config", host.home.display()));
    host.admin("--config etc/config repo create art/game").ok();
    assert!(host.home.join("my \"git\" #1/art/game.git/HEAD").exists());

    for key in ["push.requirePointers", "archive.lfs"] {
        assert_eq!(host.command("git").args(["config", "--file", "etc/config", key]).ok().out, "true\n");
    }

    let written = read(host.home.join("etc/config"));
    host.admin("--config etc/config init --root other").fails().says("exists already");
    assert_eq!(read(host.home.join("etc/config")), written);
    // Each example in it is valid once its comment mark is gone.
    let is_example = |line: &str| line.trim_start_matches("# ").starts_with('[') || line.contains(" = ");
    let bare: Vec<_> = written.lines().filter(|line| is_example(line)).map(|line| line.replacen("# ", "", 1)).collect();
    write(host.home.join("all"), format!("[host]\n{}", bare.join("\n")));
    host.admin("--config all repo list").ok().says("art/game");
}

#[test]
fn adding_and_removing_users_keeps_comments_mode_and_line_ends() {
    let host = Host::new();
    let [alice, laptop, bob] = ["alice", "laptop", "bob"].map(|name| Person::new(&host, name));
    let bobs_key = read(bob.key_file());
    let before =
        format!("# mine\n[user \"bob\"] # left\n  key = {bobs_key}# about rules\n[repo \"x\"]\n  read = bob ; why");
    write(host.config_file(), before.replace('\n', "\r\n"));
    chmod(host.config_file(), 0o640);
    for person in [&alice, &laptop, &alice] {
        host.admin("user add alice").arg(person.key_file()).ok();
    }
    host.admin("user add carol").arg(bob.key_file()).fails().says("belongs to bob");
    let fingerprint = bob.command("ssh-keygen").arg("-lf").arg(bob.key_file()).ok().out;
    let listed = host.admin("user list --json").ok().json();
    assert_eq!(listed[0]["keys"].as_array().unwrap().len(), 2);
    let comment = bobs_key.split_whitespace().nth(2);
    assert_eq!(listed[1], json!({"name": "bob", "keys": [fingerprint.split(' ').nth(1)], "comments": [comment]}));

    host.admin("user remove bob").ok().says("rules or groups still name bob");
    host.admin("user remove bob").fails().says("no user 'bob'");
    host.admin("user remove alice").ok().says("no user has a key");
    let after = read(host.config_file());
    assert_eq!(
        after.trim_end(),
        "# mine\n # left\n# about rules\n[repo \"x\"]\n  read = bob ; why".replace('\n', "\r\n")
    );
    assert_eq!(host.config_file().metadata().unwrap().mode() & 0o777, 0o640);
}

#[test]
fn parallel_edits_all_arrive() {
    let host = Host::with("");
    in_parallel(6, |n| host.admin(&format!("user add u{n}")).arg(Person::new(&host, &format!("u{n}")).key_file()).ok());
    assert_eq!(host.admin("authorized-keys").ok().out.lines().count(), 6);
}

#[test]
fn a_key_file_gives_the_same_key_however_it_was_saved() {
    let host = Host::with("");
    for kind in ["ed25519", "ecdsa", "rsa"] {
        host.sh(&format!("ssh-keygen -q -t {kind} -N '' -C 'a \"comment\", #1' -f {kind}")).ok();
        let openssh = read(host.home.join(format!("{kind}.pub")));
        let putty =
            host.sh(&format!("ssh-keygen -e -f {kind}.pub")).ok().out.replace("Comment: \"", "Comment: \"long\\\n");
        let key = openssh.split(' ').take(2).collect::<Vec<_>>().join(" ");
        let shell = format!("{}/git-lfs-shell --config {}", bin().display(), host.config_file().display());
        let listed = host.sh(&format!("ssh-keygen -lf {kind}.pub")).ok().out;
        let shell = format!("{shell} --key {}", listed.split(' ').nth(1).unwrap());
        for saved in [encodings(&openssh), encodings(&putty)].concat() {
            host.configure("");
            write(host.home.join("key"), saved);
            host.admin("user add alice key").ok();
            assert_eq!(
                host.admin("authorized-keys").ok().out,
                format!("restrict,command=\"{shell} --user alice\" {key} alice\n")
            );
        }
    }
}

#[test]
fn a_key_keeps_its_comment_when_it_is_wrapped_piped_or_has_options() {
    const COMMENT: &str = "studio\\alice@PC \"work #1; new";
    let host = Host::with("");
    host.command("ssh-keygen").args(["-q", "-t", "rsa", "-b", "2048", "-N", "", "-f", "id", "-C", COMMENT]).ok();
    let key = host.sh("cut -d ' ' -f 1,2 id.pub").ok().out;
    let block = host.sh("ssh-keygen -e -f id.pub | sed 1,2d").ok().out;
    write(host.home.join("putty"), format!("---- BEGIN SSH2 PUBLIC KEY ----\nComment: \"{COMMENT}\"\n{block}"));
    for source in [
        "cat id.pub",
        "cat putty",
        "fold -w 72 id.pub",
        "fold -s -w 72 id.pub | sed 's/^/> /'",
        "sed 's/ /\\n/; s/ /\\n/' id.pub",
        r#"printf %s 'no-pty,command="echo \"a b\", from=c" '; cat id.pub"#,
    ] {
        host.configure("");
        let added = host.sh(&format!("({source}) | git-lfs-host user add alice -")).ok();
        assert_eq!(added.err.contains("dropped the authorized_keys options (command, no-pty)"), source.contains("pty"));
        host.admin("authorized-keys").ok().says(&format!(" {} alice\n", key.trim()));
        assert_eq!(host.admin("user list --json").ok().json()[0]["comments"], json!([COMMENT]), "{source}");
    }
    host.admin("user list").ok().says(&format!("({COMMENT})"));
    host.command("git").args(["config", "--list", "--file"]).arg(host.config_file()).ok().says(COMMENT);

    // Another comment does not make it another key.
    write(host.home.join("renamed"), [key.trim().as_bytes(), b" caf\xe9"].concat());
    host.admin("user add alice renamed").ok().says("alice has 1 key");
    host.admin("user add bob renamed").fails().says("belongs to alice");
    host.configure_more(&format!("[user \"bob\"]\nkey = {} other", key.trim()));
    host.admin("user list").fails().says("belongs to alice");
}

#[test]
fn edits_keep_every_byte_of_lines_that_were_pasted_in() {
    let host = Host::new();
    let people = ["a", "b", "c", "d"].map(|name| Person::new(&host, name));
    let [a, b, c, _] =
        people.each_ref().map(|one| read(one.key_file()).split(' ').take(2).collect::<Vec<_>>().join(" "));
    let head = format!("[user \"alice\"]\n\u{a0}key = {a} studio\\tom\\alice@PC\n\nkey = {b} 15\" caf");
    let kept = [b"# \x93mine\x94\n", head.as_bytes(), b"\xe9\n"].concat();
    let bob = format!("[user \"bob\"]\n\u{a0}key\u{a0}= {c} pc\\bob\"\n");
    write(host.config_file(), [bob.as_bytes(), &kept].concat());
    let listed = host.admin("user list --json").ok().json();
    assert_eq!(listed[0]["comments"], json!(["studio\\tom\\alice@PC", "15\" caf\u{fffd}"]));

    host.admin("user add dave").arg(people[3].key_file()).ok();
    host.admin("user remove bob").ok();
    host.admin("user remove dave").ok();
    assert_eq!(std::fs::read(host.config_file()).unwrap().trim_ascii_end(), kept.trim_ascii_end());
}

#[test]
fn a_private_or_broken_key_is_refused_and_never_printed() {
    let host = Host::with("");
    let alice = Person::new(&host, "alice");
    let (private, public) = (read(alice.home.join("key")), read(alice.key_file()));
    let secret = private.lines().nth(3).unwrap();
    alice.command("ssh-keygen").args(["-q", "-s", "../key", "-I", "alice"]).arg(alice.key_file()).ok();
    let certificate = read(alice.home.join("key-cert.pub"));
    let before = read(host.config_file());
    for (text, cause) in [
        (private.as_str(), "private key"),
        (&format!("{public}{private}"), "private key"),
        (&format!("PuTTY-User-Key-File-3: ssh-ed25519\n{secret}\n"), "private key"),
        (secret, "not a whole SSH public key"),
        (&public[..40], "not a whole SSH public key"),
        (&format!("{}\n{public}", &public[..40]), "cut short"),
        (&format!("example.com {public}"), "the text before the key"),
        (&format!("no-pty,from=\"10.0.0.1\" {public}"), "the option 'from'"),
        (&format!("{public}from=\"10.0.0.1\"\n{public}"), "line 2: the option 'from'"),
        (&format!("Expiry-Time=\"20300101\" {public}"), "the option 'expiry-time'"),
        (&format!("cert-authority {public}"), "the option 'cert-authority'"),
        (&format!("principals=\"a\" {public}"), "the option 'principals'"),
        (&format!("command=\"a, b\",verify-required {public}"), "the option 'verify-required'"),
        (&certificate, "this is a certificate"),
        ("-----BEGIN PUBLIC KEY-----\n", "this is PEM"),
        ("\n", "no key"),
    ] {
        write(host.home.join("key"), text);
        host.admin("user add alice key").fails().says(cause).lacks(&secret[..10]);
    }
    assert_eq!(read(host.config_file()), before);
    host.configure(&format!("[user \"alice\"]\nkey = {private}"));
    host.admin("user list").fails().lacks(&secret[..10]);
}

#[test]
fn names_cannot_break_out() {
    let host = Host::with("");
    let alice = Person::new(&host, "alice");
    let before = (read(host.config_file()), tree(&host.home));
    for name in
        ["a\"b", "a\nb", "a;b", "$(a)", "a\\", "a]", "-a", "@all", "", "..", "../a", "a,b", "a.git/b", "a\u{202e}"]
    {
        host.admin("user add --").arg(name).arg(alice.key_file()).fails().says("is not a name");
        host.admin("repo create --").arg(name).fails().says("is not a repository name");
    }
    assert_eq!((read(host.config_file()), tree(&host.home)), before);
}

#[test]
fn repositories_are_created_once_and_listed_by_name() {
    let host = Host::with("");
    host.admin("repo create").arg("art/my hero.git").ok();
    host.admin("repo create game").fails().says("exists already");
    assert_eq!(host.admin("repo list").ok().out, "art/my hero\ngame\n");
    assert_eq!(host.admin("repo list --json").ok().json(), json!(["art/my hero", "game"]));
    assert_eq!(read(host.root.join("art/my hero.git/HEAD")), "ref: refs/heads/main\n");
}
