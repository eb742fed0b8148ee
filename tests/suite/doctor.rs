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
    let block = block.replace("/usr/local/bin/git-lfs-host", "/usr/bin/env git-lfs-host");
    for sshd in [String::new(), block.replace("User git\n", &format!("User {}\n", account()))] {
        let ran = doctor(&host, &sshd);
        assert!(ran.code == Some(0) && ran.out.lines().all(|line| line.starts_with("ok")), "{ran:?}");
        ran.says("sshd:").says("programs:").says("secret:").says("repository game:");
    }
    assert_eq!(tree(&host.home), before);
}

#[test]
fn each_fault_is_named_with_its_fix() {
    let config = "~/.config/git-lfs-host/config";
    let add = |text: &str| format!("printf '{text}\\n' >> {config}");
    for (prepare, sshd, fault, fix) in [
        (add("typo = 1"), "", "line 5: http.typo", "fix the file"),
        (add("[host]\\nroot = /nowhere"), "", "cannot enter host.root", "exists"),
        (add("[host]\\naudit = /nowhere/log"), "", "host.audit", "make its directory"),
        (add("[access]\\ncommand = /nowhere"), "", "cannot run access.command", "exists"),
        (add("[storage]\\nminFree = 1000000t"), "", "uploads are refused", "make room"),
        (add("[storage]\\nmaxObjectSize = 0"), "", "maxObjectSize is 0", "no limit"),
        (
            String::new(),
            "AuthorizedKeysCommand /nowhere\nAuthorizedKeysCommandUser root",
            "cannot run the Auth",
            "install",
        ),
        (
            String::new(),
            "AuthorizedKeysCommand /usr/bin/env\nAuthorizedKeysCommandUser absent",
            "not an account",
            "name",
        ),
        (format!("chmod 666 {config}"), "", "any account can change", "chmod o-w"),
        ("chmod 644 ~/.config/git-lfs-host/secret".into(), "", "open to all", "rm "),
        ("rm repos/game.git/hooks/pre-receive".into(), "", "not guarded", "hook install game"),
        ("chmod -x repos/game.git/hooks/pre-receive".into(), "", "not guarded", "hook install game"),
        (
            "sed -i 's|exec /|exec /moved/|' repos/game.git/hooks/pre-receive".into(),
            "",
            "which is gone",
            "hook install",
        ),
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
        found["cure"].as_str().unwrap().says(fix);
    }
}

#[test]
fn a_program_that_is_left_from_another_installation_is_noted() {
    let host = sound();
    host.sh(&format!("mkdir old; cp {}/git-lfs-transfer old", bin().display())).ok();
    let sshd = format!("Match all\nSetEnv PATH={}/old:{}:/usr/bin", host.home.display(), bin().display());
    doctor(&host, &sshd).says("ok    programs:");
    host.sh("echo older >> old/git-lfs-transfer").ok();
    let ran = doctor(&host, &sshd);
    assert_eq!(ran.says("note  programs: sshd starts").says("old/git-lfs-transfer, which differs from").code, Some(0));
}

#[test]
fn a_server_that_clients_are_sent_to_must_be_up() {
    let host = sound();
    host.configure("[ssh]\ntransfer = false");
    let server = host.serve("");
    assert_eq!(doctor(&host, "").says("ok    http:").code, Some(0));
    drop(server);
    assert_eq!(doctor(&host, "").says("which is down").says("git-lfs-host serve").code, Some(1));

    let (port, dead) = (free_port(), free_port());
    let _proxy = host.nginx(
        port,
        &format!("server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://127.0.0.1:{dead}; }} location /x {{ return 404; }} }}"),
    );
    for (scheme, path, cause) in [
        ("http", "", "status 502"),
        ("http", "/x", "another web server"),
        ("https", "", "nothing listens on http.listen"),
    ] {
        host.configure(&format!(
            "[ssh]\ntransfer = false\n[http]\nurl = {scheme}://127.0.0.1:{port}{path}\nlisten = 127.0.0.1:{dead}"
        ));
        assert_eq!(doctor(&host, "").says(cause).code, Some(1));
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

#[test]
fn a_doubtful_line_still_loads_and_gets_a_note_with_its_number() {
    let host = sound();
    for (text, note) in [
        ("[group \"g\"]\nmember = alice; bob", "group.member: ; starts a comment"),
        ("[repo \"game\"]\nread = alice ; bob\n[user \"bob\"]", "repo.read: ; starts a comment"),
        ("[repo \"game\"]\nread = alice ; @g\n[group \"g\"]", "repo.read: ; starts a comment"),
        ("[host]\naudit = log#1", "host.audit: # or ; starts a comment"),
        ("[host]\naudit = \u{201c}log\u{201d}", "host.audit: its curly quotes"),
        ("[host]\naudit = log\u{a0}", "host.audit: the no-break space"),
        ("[maintenance]\nbackup = disk\u{a0}", "maintenance.backup: the no-break space"),
        ("[maintenance]\nmetricsFile = lfs.prom\u{a0}", "maintenance.metricsFile: the no-break space"),
        ("[host]\naudit = log\\\nroot = x", "host.audit: the backslash"),
        ("[quota \"game\"]\nsize = 50", "quota.size: a number without a unit means bytes"),
        ("[locks]\nindependent = release/*", "locks.independent: it has no effect, because locks.stale is allow"),
        ("[locks]\nstale = refuse\nstale = allow", "locks.stale: it has no effect, because line 5 overrides"),
        ("[quota \"game\"]\nsize = 1g\n[quota \"*\"]\nsize = 2g", "quota.size: it has no effect, because line 6"),
        ("[storage]\nredirect = true", "storage.redirect: it has no effect, because there is no storage.url"),
        ("[http]\nlisten = 127.0.0.1:1", "http.listen: it has no effect, because there is no http.url"),
        ("[group \"g\"]\nmember = alice", "group.member: it has no effect, because no rule names"),
        ("[http]\nidleTimeout = 10M", "http.idleTimeout: M means minutes"),
        ("[http]\ntokenLifetime = 5s", "http.tokenLifetime: git-lfs treats"),
    ] {
        host.configure(text);
        let ran = doctor(&host, "");
        ran.says(&format!("note  configuration: {}, line 4: {note}", host.config_file().display()));
        assert_eq!(ran.code, Some(0), "{ran:?}");
    }
    host.configure(
        "[repo \"game\"]\nread = alice ; the lead\nread = bob # alice asked\n; bob\n[http]\nurl = http://127.0.0.1\ntokenLifetime = 6s",
    );
    doctor(&host, "").lacks("note");
}

#[test]
fn rules_that_miss_their_aim_get_a_note() {
    let host = sound();
    host.admin("repo create art/hero").ok();
    for (pattern, better) in
        [("art", "art/*"), ("Art/*", "art/*"), ("ART", "art/*"), ("Game", "game"), ("gmae", "game")]
    {
        host.configure(&format!("[repo \"{pattern}\"]\nread = @all"));
        let ran = doctor(&host, "");
        ran.says(&format!("[repo \"{pattern}\"] matches no repository\n      fix: did you mean [repo \"{better}\"]?"));
        ran.says("note  repository art/hero: no rule lets anybody read it");
    }
    host.configure("[group \"empty\"]\n[repo \"game\"]\nread = @empty\n[repo \"art/*\"]\nwrite = bob:dev");
    doctor(&host, "").says("game: no rule lets").lacks("hero: no rule lets").lacks("matches no");
    host.configure("[repo \"art\"]\n[access]\ncommand = /bin/true");
    doctor(&host, "").lacks("note");
    host.configure("[user \"bob\"]\n[user \"Bob\"]");
    doctor(&host, "").says("note  names: the users Bob and bob differ only in case");
}

#[test]
fn doctor_init_and_sshd_agree_on_an_unsafe_authorized_keys_command() {
    let host = Host::new();
    host.sh(&format!("mkdir -m 777 open; cp {0}/git-lfs-host {0}/git-lfs-shell open", bin().display())).ok();
    let init = host.sh("open/git-lfs-host init --root repos").arg("sh").env("LFS_HOST_CONFIG", host.config_file()).ok();
    init.err.says("sshd will refuse").says("open is writable by all").lacks("chmod");
    let alice = Person::new(&host, "alice");
    host.admin("user add alice").arg(alice.key_file()).ok();

    let block = init.out.replace("User git\n", &format!("User {}\n", account()));
    let sshd = host.sshd(&block);
    alice.clone().via(&sshd).ssh("").fails().says("Permission denied");
    sshd.log().says("Unsafe AuthorizedKeysCommand");
    doctor(&host, &block).says("fault keys: sshd refuses the AuthorizedKeysCommand").says("open is writable by all");

    let block = block.replace("AuthorizedKeysCommand ", "AuthorizedKeysCommand /usr/bin/env ");
    let sshd = host.sshd(&block);
    alice.via(&sshd).ssh("").ok().says("Hello, alice");
    doctor(&host, &block).lacks("keys:");
}

/// A sound host with these users, and an authorized_keys file that is up to date.
fn with_authorized_keys<const N: usize>(names: [&str; N]) -> (Host, [Person; N]) {
    let host = sound();
    let people = names.map(|name| {
        let person = Person::new(&host, name);
        host.admin("user add").arg(name).arg(person.key_file()).ok();
        person
    });
    write(host.authorized_keys(), host.admin("authorized-keys").ok().out);
    (host, people)
}

#[test]
fn doctor_and_sshd_agree_on_an_authorized_keys_file_that_others_can_change() {
    let (host, [alice]) = with_authorized_keys(["alice"]);
    chmod(host.home.join(".ssh"), 0o777);
    doctor(&host, "").lacks("keys:");

    let port = free_port();
    let strict = host.sshd_config(&format!("ListenAddress 127.0.0.1:{port}"));
    write(&strict, read(&strict).replace("StrictModes no", "StrictModes yes"));
    let sshd = Daemon::start(host.command("/usr/sbin/sshd").args(["-D", "-e", "-f"]).arg(&strict), port);
    alice.via(&sshd).ssh("").fails().says("Permission denied");
    let directory = host.home.join(".ssh").display().to_string();
    sshd.log().says(&format!("bad ownership or modes for directory {directory}"));
    host.admin("doctor --sshd-config").arg(strict).fails().says("StrictModes").says(&format!("chmod go-w {directory}"));
}

#[test]
fn users_whose_keys_sshd_never_sees_are_noticed() {
    let (host, _) = with_authorized_keys(["alice"]);
    write(host.authorized_keys(), "");
    doctor(&host, "").says("sshd does not know the users' keys");
}

#[test]
fn an_authorized_keys_file_that_is_out_of_date_is_found() {
    let (host, _) = with_authorized_keys(["alice", "bob"]);
    Person::new(&host, "administrator").authorize(&host, "");
    doctor(&host, "").lacks("keys:");

    host.admin("user remove alice").ok();
    host.admin("user remove bob").ok();
    host.admin("user add bob").arg(Person::new(&host, "laptop").key_file()).ok();
    let file = host.authorized_keys().display().to_string();
    let ran = doctor(&host, "");
    ran.says(&format!("fault keys: {file}, line 1 lets in alice, who is no [user]"));
    ran.says(&format!("fault keys: {file}, line 2 lets in a key that is not one of bob's"));
    ran.says("note  keys: bob's key SHA256:").lacks("line 3");

    host.sh(&format!("mv {file} keys-{}", account())).ok();
    let elsewhere = format!("Match all\nAuthorizedKeysFile /nowhere {}/keys-%u", host.home.display());
    doctor(&host, &elsewhere).says("line 1 lets in alice");
    write(host.authorized_keys(), host.admin("authorized-keys").ok().out);
    doctor(&host, "").lacks("keys:");
}
