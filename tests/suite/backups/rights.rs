//! After a restore, the same people may do the same things, and what had ended stays ended.

use super::*;

const RULES: &str = "[user \"alice\"]\n[user \"bob\"]\n[repo \"game\"]\nwrite = alice\nread = bob";

fn token(host: &Host, words: &str) -> String {
    format!("Bearer {}", host.admin(&format!("token {words} --lifetime 1h")).ok().out.trim())
}

#[test]
fn with_s3_a_backup_has_no_secret() {
    let host = in_use(Host::on_s3(""));
    let _server = host.serve("");
    token(&host, "alice game upload --name ci");
    host.back_up();
    let secrets = [read(host.config_file().with_file_name("secret")), credential("AWS_SECRET_ACCESS_KEY")];
    let all = contents(&host.backup_dir());
    assert!(all.iter().any(|(file, _)| file.ends_with("tokens/ci")));
    for (_, bytes) in all {
        String::from_utf8_lossy(&bytes).lacks(secrets[0].trim()).lacks(&secrets[1]);
    }
}

#[test]
fn tokens_that_have_ended_stay_ended_whichever_snapshot_is_restored() {
    let host = Host::with("[user \"alice\"]\n[user \"bob\"]\n[user \"carol\"]");
    let _server = host.serve("");
    let api = host.api("alice", "download");
    let of_first_game = token(&host, "alice game download");
    host.sh("git-lfs-host repo delete game; git-lfs-host repo create game").ok();
    let [kept, revoked, of_bob] =
        ["alice game download --name kept", "alice game download --name revoked", "bob game download"]
            .map(|words| token(&host, words));
    let older = host.back_up();
    host.sh("git-lfs-host tokens revoke revoked; git-lfs-host user remove bob").ok();
    host.back_up();

    let lose_all_but_the_secret =
        || host.sh("rm -r repos; cd .config/git-lfs-host; rm -r config config.removed tokens").ok();
    let restore =
        |id: &str| host.with_backup("restore DIR --snapshot").arg(id).env("LFS_HOST_CONFIG", host.config_file()).ok();
    let statuses = |tokens: &[&String]| Vec::from_iter(tokens.iter().map(|token| api.with(token).get("/locks").status));
    lose_all_but_the_secret();
    restore(&older).says("bob, or one of their keys, was removed after this snapshot");
    assert_eq!(statuses(&[&kept, &revoked, &of_bob, &of_first_game]), [200, 401, 401, 401]);

    // The name has been a third repository's since.
    host.sh("git-lfs-host repo delete game; git-lfs-host repo create game").ok();
    let of_third_game = token(&host, "alice game download");
    host.back_up();
    lose_all_but_the_secret();
    restore(&older);
    assert_eq!(statuses(&[&of_third_game, &of_first_game, &token(&host, "alice game download")]), [401, 401, 200]);
}

#[test]
fn a_new_configuration_gets_the_rules_and_one_that_has_its_own_is_kept() {
    let host = in_use(Host::with(""));
    host.configure(&format!("{RULES}\n[locks]\nstale = refuse"));
    host.back_up();
    let role = |host: &Host| host.admin("access bob game --json").ok().json()["role"].clone();

    let new = Host::new().emptied();
    new.admin("init --root repos --config").arg(new.config_file()).ok();
    new.with_backup_of(&host, "restore DIR").ok().says("added the users, rules and limits");
    assert_eq!((role(&new), new.names()), (json!("read"), vec!["game".to_owned()]));
    read(new.config_file()).says("stale = refuse").lacks("stale = warn");

    let host = host.emptied();
    host.admin("revoke bob game").ok();
    host.with_backup("restore DIR").ok().says("which differs from the snapshot's configuration");
    assert_eq!(role(&host), "none");
}

#[test]
fn our_hooks_name_the_program_and_the_configuration_of_the_new_host() {
    let host = Host::with("");
    host.sh("mkdir old; cp $(which git-lfs-host) old; old/git-lfs-host --config .config/git-lfs-host/config hook install game").ok();
    host.back_up();
    let new = Host::with("").emptied();
    new.with_backup_of(&host, "restore DIR").ok();
    read(new.repo.join("hooks/pre-receive"))
        .says(new.config_file().to_str().unwrap())
        .lacks(host.home.to_str().unwrap());
}

#[test]
fn gitolite_comes_back_with_its_keys_rules_and_hooks() {
    let (host, [alice, bob, _, contrib, reader, _]) = crate::shared_account::gitolite();
    host.configure("");
    host.admin("hook install game").ok();
    let sshd = host.sshd("");
    let [alice, bob, contrib, reader] = [alice, bob, contrib, reader].map(|person| person.via(&sshd));
    bob.start("server:game");
    bob.commit("a.bin", b"first");
    bob.push().ok();
    bob.git("lfs lock a.bin").ok();
    host.back_up();

    let everything = "rm -r repositories .gitolite .gitolite.rc local .ssh .config";
    let set_up_anew =
        format!("{everything}; gitolite setup -pk {}/alice.pub; rm -r repositories/*", alice.home.display());
    for loss in ["rm -r repositories", everything, &set_up_anew] {
        host.sh(loss).ok();
        host.with_backup("restore DIR").env("LFS_HOST_CONFIG", host.config_file()).ok();
        contrib.clone_from("server:game").ok();
        contrib.has("a.bin", b"first");
        contrib.git("lfs locks").ok().says("bob");
        contrib.commit("notes.txt", b"not for main");
        contrib.git("push --no-verify").fails().says("DENIED");
        reader.ssh("git-receive-pack 'game'").fails().says("DENIED");
        alice.clone_from("server:gitolite-admin").ok();
    }
    alice.commit("conf/gitolite.conf", b"repo gitolite-admin game\nRW+ = alice\n");
    alice.push().ok();
    bob.git("fetch").fails().says("DENIED");
}
