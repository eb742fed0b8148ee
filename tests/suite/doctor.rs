//! `doctor` finds each fault, and none in a sound host.

use crate::support::*;

fn doctor(host: &Host, sshd: &str) -> Ran {
    host.admin("doctor --sshd-config").arg(host.sshd_config(sshd)).run()
}

fn sound() -> Host {
    let host = Host::with("[http]\nurl = http://127.0.0.1");
    host.admin("hook install game").ok();
    host.api("alice", "upload");
    host
}

#[test]
fn a_sound_host_has_no_fault_and_is_not_changed() {
    let host = sound();
    let before = tree(&host.home);
    let block =
        read(project("contrib/sshd/git-lfs-host.conf")).replace("/usr/local/bin/git-lfs-shell", "git-lfs-shell");
    for sshd in [String::new(), block.replace("User git\n", &format!("User {}\n", account()))] {
        let ran = doctor(&host, &sshd);
        assert!(ran.code == Some(0) && ran.out.lines().all(|line| line.starts_with("ok")), "{ran:?}");
        ran.says("sshd:").says("programs:").says("secret:").says("repository game:");
    }
    assert_eq!(tree(&host.home), before);
}

#[test]
fn each_fault_is_named_with_its_cure() {
    let config = "~/.config/git-lfs-host/config";
    let add = |text: &str| format!("printf '{text}\\n' >> {config}");
    for (prepare, sshd, fault, cure) in [
        (add("typo = 1"), "", "line 5: http.typo", "mend the file"),
        (add("[host]\\nroot = /nowhere"), "", "cannot enter host.root", "exists"),
        (add("[host]\\naudit = /nowhere/log"), "", "host.audit", "make its folder"),
        (add("[access]\\ncommand = /nowhere"), "", "cannot run access.command", "exists"),
        (add("[storage]\\nminFree = 1000000t"), "", "uploads are refused", "make room"),
        (format!("chmod 666 {config}"), "", "any account can change", "chmod o-w"),
        ("chmod 644 ~/.config/git-lfs-host/secret".into(), "", "open to all", "rm "),
        ("rm repos/game.git/hooks/pre-receive".into(), "", "not guarded", "hook install game"),
        ("chmod -x repos/game.git/hooks/pre-receive".into(), "", "not guarded", "hook install game"),
        ("sed -i 's|exec /|exec /moved/|' repos/game.git/hooks/pre-receive".into(), "", "not guarded", "hook install"),
        ("mkdir -p repos/game.git/lfs/host; echo 7 > repos/game.git/lfs/host/format".into(), "", "store", "upgrade"),
        (String::new(), "ForceCommand git-lfs-shell", "cannot be told apart", "ExposeAuthInfo yes"),
        (String::new(), "ForceCommand git-lfs-shell", "tunnels", "DisableForwarding yes"),
        (String::new(), "ForceCommand /nowhere/git-lfs-shell", "cannot run /nowhere/git-lfs-shell", "install"),
        (String::new(), "AcceptEnv LFS_*", "clients can set LFS_HOST_ROLE", "AcceptEnv"),
        (String::new(), "MaxSessions 2", "8 sessions", "MaxSessions 10"),
        (String::new(), "Match all\nSetEnv PATH=/nowhere", "cannot run git-lfs-transfer", "/usr/local/bin"),
    ] {
        let host = sound();
        host.sh(&prepare).ok();
        let findings = host.admin("doctor --json --sshd-config").arg(host.sshd_config(sshd)).fails().json();
        let found =
            findings.as_array().unwrap().iter().find(|found| found["message"].as_str().unwrap().contains(fault));
        let found = found.unwrap_or_else(|| panic!("no {fault:?} in {findings:#}"));
        assert_eq!(found["level"], "fault");
        found["cure"].as_str().unwrap().says(cure);
    }
}

#[test]
fn what_may_be_a_slip_gets_a_note_and_no_fault() {
    let host = sound();
    host.configure_more("[user \"alice\"]\n[repo \"game\"]\nread = alcie");
    host.point_to("master", &[]);
    let ran = doctor(&host, "");
    ran.says("note  configuration: alcie has rights").says("symbolic-ref HEAD refs/heads/master");
    assert_eq!(ran.code, Some(0));
}
