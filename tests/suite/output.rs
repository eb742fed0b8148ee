//! All that `git-lfs-host` prints in ordinary use, as snapshots, so that a change of wording shows in review.
//!
//! To accept a change, run the test with `INSTA_UPDATE=always` and read the difference in `snapshots/`.

use crate::support::*;

/// Runs each command, and compares all of them and their output with the snapshot of this name.
#[track_caller]
fn assert_transcript(name: &str, host: &Host, commands: &[&str]) {
    let mut transcript = String::new();
    for command in commands {
        let ran = host.sh(&format!("git-lfs-host {command} 2>&1")).run();
        transcript += &format!("$ git-lfs-host {command}\n{}", ran.out);
        transcript.extend(ran.code.filter(|&code| code != 0).map(|code| format!("[exit status {code}]\n")));
        transcript += "\n";
    }
    let transcript = transcript.replace(host.home.to_str().unwrap(), "~");
    let filters = vec![
        (r"\d{4}-\d\d-\d\d(T[\d:.]+Z)?", "[TIME]"),
        (r"\d{8}T\d{6}Z(-\d+)?", "[SNAPSHOT]"),
        (r"\b[0-9a-f]{32}\b", "[LOCK]"),
    ];
    insta::with_settings!({filters => filters, omit_expression => true, prepend_module_to_snapshot => false}, {
        insta::assert_snapshot!(name, transcript);
    });
}

/// With three versions of one file, and an object that nothing points to.
fn with_history(config: &str) -> Host {
    let host = Host::with(config);
    for size in [1000, 2000, 3000] {
        host.add_file("game", "main", "art/hero.psd", &bytes(1, size));
    }
    host.upload().put(b"stray").is(200);
    host.age_objects();
    host
}

#[test]
fn help_and_mistakes() {
    let commands =
        ["--help", "repo --help", "gc --help", "gcc", "gc", "gc gam", "gc game --grace soon", "repo create ../x"];
    assert_transcript("help_and_mistakes", &Host::with(""), &commands);
}

#[test]
fn repositories() {
    let commands = [
        "repo create art/props",
        "repo create art/props",
        "repo fork game sequel",
        "repo rename sequel art/sequel",
        "repo delete art/props",
        "repo list",
        "repo list --deleted",
        "repo restore art/props",
        "hook install game",
        "hook install game",
    ];
    assert_transcript("repositories", &with_history(""), &commands);
}

#[test]
fn users_and_rights() {
    let host = Host::with("");
    write(
        host.home.join("alice.pub"),
        "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEB",
    );
    let commands = [
        "user add alice alice.pub",
        "group add artists alice",
        "grant @artists write game",
        "access game",
        "user list",
        "user rename alice alicia",
        "revoke @artists game",
        "user remove alicia",
        "user remove alicia",
    ];
    assert_transcript("users_and_rights", &host, &commands);
}

#[test]
fn space() {
    let host = with_history("[quota \"game\"]\nsize = 1m\n[retention \"game\"]\npath = *.psd\nversions = 2");
    let commands = [
        "usage game",
        "expire game --dry-run",
        "expire game",
        "gc game --dry-run",
        "gc game",
        "gc game --restore",
        "gc game --grace 0s --json",
    ];
    assert_transcript("space", &host, &commands);
}

#[test]
fn backups_and_repairs() {
    let host = with_history("");
    assert_transcript("backups", &host, &["backup backup", "backup backup --verify", "restore backup game --as copy"]);
    write(host.object_file(&bytes(1, 3000)), bytes(2, 3000));
    let commands = [
        "fsck game",
        "fsck game --repair --from backup",
        "purge game --path '*.psd' --dry-run",
        "purge game --path '*.psd' --force --reason licence",
        "fsck game",
    ];
    assert_transcript("repairs", &host, &commands);
}

#[test]
fn locks() {
    let host = with_history("[locks]\nstale = warn");
    host.upload_as("alice").lock("art/map.psd").is(201);
    let commands = [
        "locks check game art/map.psd --user bob",
        "locks check game art/hero.psd --user bob",
        "locks check game art/new.psd --user bob",
        "locks release game --owner alice",
        "locks list game",
    ];
    assert_transcript("locks", &host, &commands);
}
