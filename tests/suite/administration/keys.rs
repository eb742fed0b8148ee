//! `authorized-keys --install`, removed keys, and SSH certificates, with a real sshd.

use super::*;

#[test]
fn install_keeps_every_other_line_and_a_removed_key_or_user_is_refused_at_once() {
    let host = Host::with("");
    let sshd = host.sshd("");
    let administrator = Person::with_account(&host, &sshd, "administrator");
    let own_lines = format!("# mine \u{e9}\n{}", read(host.authorized_keys()).trim_end());
    write(host.authorized_keys(), &own_lines);
    let [alice, bob] = ["alice", "bob"].map(|name| host.add_user(name).via(&sshd));
    assert_eq!(read(host.authorized_keys()), own_lines);

    host.admin("authorized-keys --install").ok().says("2 keys");
    let laptop = Person::new(&host, "laptop").via(&sshd);
    host.admin("user add alice").arg(laptop.key_file()).ok();
    laptop.ssh("").ok().says("Hello, alice");
    let installed = format!("{}# after\n", read(host.authorized_keys()));
    write(host.authorized_keys(), &installed);
    host.admin("authorized-keys --install").ok();
    assert!(read(host.authorized_keys()) == installed && installed.starts_with(&own_lines));

    host.admin("user remove alice --key SHA256:wrong").fails().says(&fingerprint(&laptop));
    host.admin("user remove alice --key").arg(fingerprint(&laptop)).ok().says("alice has 1 key");
    host.admin("user remove bob").ok();
    host.admin("user rename alice ally").ok();
    // The same holds for a file that could not be updated.
    for (file, refusal) in [(read(host.authorized_keys()), "Permission denied"), (installed, "belongs to no user")] {
        write(host.authorized_keys(), file);
        laptop.ssh("").fails().says(refusal);
        bob.ssh("").fails().says(refusal);
        alice.ssh("").ok().says("Hello, ally");
        administrator.ssh("echo shell").ok().says("shell");
    }

    let before = read(host.authorized_keys()).replace("# END", "#");
    write(host.authorized_keys(), &before);
    host.admin("authorized-keys --install").fails().says("lost its last line");
    assert_eq!(read(host.authorized_keys()), before);
}

#[test]
fn lines_of_an_earlier_release_stop_working_too() {
    let host = Host::with("");
    let sshd = host.sshd("");
    let [alice, bob, laptop, unlisted] =
        ["alice", "bob", "laptop", "unlisted"].map(|name| Person::new(&host, name).via(&sshd));
    for (person, name) in [(&alice, "alice"), (&bob, "bob"), (&laptop, "alice"), (&unlisted, "unlisted")] {
        if name != "unlisted" {
            host.admin("user add").arg(name).arg(person.key_file()).ok();
        }
        person.authorize(&host, &format!("restrict,command=\"git-lfs-shell --user {name}\""));
    }
    host.admin("user remove alice --key").arg(fingerprint(&laptop)).ok();
    laptop.ssh("").fails().says("belongs to no user here");
    let before = read(host.authorized_keys());
    host.admin("user remove bob").ok();
    write(host.authorized_keys(), before);
    bob.ssh("").fails().says("bob is no longer a user");
    alice.ssh("").ok();
    unlisted.ssh("").ok().says("Hello, unlisted");
}

#[test]
fn removing_the_last_user_does_not_make_their_key_the_accounts() {
    let host = Host::with("");
    let sshd = host.sshd("ExposeAuthInfo yes\nForceCommand git-lfs-shell");
    let alice = host.add_user("alice").via(&sshd);
    alice.authorize(&host, "");
    host.admin("user remove alice --key").arg(fingerprint(&alice)).ok();
    alice.ssh("").fails().says("belongs to no user");
}

#[test]
fn a_certificates_one_principal_is_the_user() {
    let host = Host::with(&format!("{}[repo \"game\"]\nwrite = alice", documented("docs/hosting.md", "principals")));
    host.sh("ssh-keygen -q -t ed25519 -N '' -f ca; echo alice >principals").ok();
    let block = format!(
        "ExposeAuthInfo yes\nDisableForwarding yes\nForceCommand git-lfs-shell\nTrustedUserCAKeys {}/ca.pub",
        host.home.display()
    );
    let by_account = host.sshd(&block);
    let person = Person::new(&host, "person").via(&by_account);
    let certify = |principals: &str| {
        let principals = principals.replace("ACCOUNT", &account());
        host.command("ssh-keygen").args(["-q", "-s", "ca", "-I", "id", "-n", &principals]).arg(person.key_file()).ok();
    };
    certify("ACCOUNT,alice");
    person.start("server:game");
    person.commit("a.bin", b"a");
    person.push().ok();
    person.git("lfs lock a.bin").ok();
    host.admin("locks list game").ok().says("alice").lacks("no longer");
    for (principals, refusal) in
        [("ACCOUNT,alice,bob", "several principals"), ("ACCOUNT", "no principal"), ("ACCOUNT,a/b", "cannot be")]
    {
        certify(principals);
        person.git("fetch").fails().says(refusal);
    }
    certify("ACCOUNT,bob");
    person.git("fetch").fails().says("bob may not read");

    let by_list = host.sshd(&format!("{block}\nAuthorizedPrincipalsFile {}/principals", host.home.display()));
    let person = person.clone().via(&by_list);
    certify("alice");
    person.ssh("").ok().says("Hello, alice");
    host.admin("user remove alice").ok();
    person.ssh("").fails().says("no longer a user");
    Person::with_account(&host, &by_list, "plain").ssh("").fails().says("belongs to no user");

    let doctor = |block: &str| host.admin("doctor --sshd-config").arg(host.sshd_config(block)).run();
    doctor(&block).lacks("access.principals");
    doctor("").says("sshd trusts no CA").says("no ForceCommand");
}

#[test]
fn a_line_of_an_earlier_release_follows_a_rename_and_never_becomes_the_next_users() {
    let host = Host::with("");
    let sshd = host.sshd("");
    let first = host.add_user("alice").via(&sshd);
    first.authorize(&host, "restrict,command=\"git-lfs-shell --user alice\"");
    host.admin("user rename alice ally").ok();
    first.ssh("").ok().says("Hello, ally");
    host.admin("user add alice").ok();
    first.ssh("").ok().says("Hello, ally");
    host.admin("user remove ally").ok();
    first.ssh("").fails().says("belongs to no user");
}

#[test]
fn the_block_neither_hides_nor_swallows_a_later_line() {
    let host = Host::with("");
    let sshd = host.sshd("");
    host.admin("authorized-keys --install").ok();
    let administrator = Person::with_account(&host, &sshd, "administrator");
    host.admin("user add boss").arg(administrator.key_file()).ok().says("logs in as the line says");
    administrator.ssh("echo shell").ok().says("shell");

    host.sh("touch second; git-lfs-host --config second authorized-keys --install").ok();
    let broken = read(host.authorized_keys()).replacen("# END", "#", 1);
    write(host.authorized_keys(), &broken);
    host.admin("authorized-keys --install").fails().says("lost its last line");
    assert_eq!(read(host.authorized_keys()), broken);
}

#[test]
fn a_certificate_does_not_bring_back_a_removed_key() {
    let host = Host::with("[access]\nprincipals = true");
    host.sh("ssh-keygen -q -t ed25519 -N '' -f ca").ok();
    let trust = format!("TrustedUserCAKeys {}/ca.pub", host.home.display());
    let sshd = host.sshd(&format!("ExposeAuthInfo yes\nForceCommand git-lfs-shell\n{trust}"));
    let alice = host.add_user("alice").via(&sshd);
    let principals = format!("{},alice", account());
    host.command("ssh-keygen").args(["-q", "-s", "ca", "-I", "id", "-n", &principals]).arg(alice.key_file()).ok();
    alice.ssh("").ok().says("Hello, alice");
    host.admin("user remove alice --key").arg(fingerprint(&alice)).ok();
    alice.ssh("").fails().says("was removed here");
    host.admin("user remove alice --key").arg(fingerprint(&alice)).fails().says("removed already");
}
