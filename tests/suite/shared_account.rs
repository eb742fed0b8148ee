//! Many people on one account, through a real sshd, set up with the commands of the manual.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::support::*;

const RULES: &str = "[repo \"game\"]\nadmin = alice\nwrite = bob, carol, contrib:refs/heads/contrib\nread = reader";
const NAMES: [&str; 6] = ["alice", "bob", "carol", "contrib", "reader", "stranger"];

/// Runs a block of the manual, with this build and this checkout in place of the installed files.
pub fn follow(host: &Host, page: &str, mark: &str) {
    let block = documented(page, mark).replace("/usr/local/bin", bin().to_str().unwrap());
    host.sh(&block.replace("contrib/", &format!("{}/", project("contrib").display()))).ok();
}

fn add_users(host: &Host) -> [Person; 6] {
    NAMES.map(|name| {
        let person = Person::new(host, name);
        host.admin("user add").arg(name).arg(person.key_file()).ok();
        person
    })
}

fn everyone_has_their_own_name_and_rights(host: &Host, sshd: &Daemon, people: [Person; 6]) {
    let [alice, bob, carol, contrib, reader, stranger] = people.map(|person| person.via(sshd));
    let url = "server:game.git";
    bob.start(url);
    bob.commit("a.bin", b"first");
    bob.push().ok();

    reader.clone_from(url).ok();
    reader.has("a.bin", b"first");
    reader.commit("r.bin", b"reader's");
    let refusal = reader.push().fails().err;
    assert!(refusal.contains("DENIED") || refusal.contains("but not write to it"), "{refusal}");
    reader.git("lfs push origin main").fails().says("reader may read 'game' but not write");
    reader.git("lfs lock a.bin").fails().says("reader may read 'game' but not write");

    let [private, absent] = ["game", "void"].map(|name| {
        stranger.start(&format!("server:{name}"));
        stranger.commit("s.bin", b"stranger's");
        let lfs = stranger.git("lfs push origin main").fails();
        lfs.says("does not exist, or stranger may not read it");
        format!("{}{}", lfs.text(), stranger.git("fetch").fails().text()).replace(name, "NAME")
    });
    assert_eq!(private, absent);

    bob.git("lfs lock a.bin").ok();
    carol.clone_from(url).ok();
    carol.git("lfs locks").ok().says("bob");
    carol.commit("a.bin", b"carol's");
    carol.push().fails().says("a.bin - bob");
    carol.git("lfs unlock --force a.bin").fails().says("locked by bob");
    alice.clone_from(url).ok();
    alice.git("lfs unlock --force a.bin").ok();
    carol.push().ok();

    contrib.clone_from(url).ok();
    contrib.commit("c.bin", b"contrib's");
    contrib.push().fails().says("contrib may not write to 'refs/heads/main'");
    contrib.git("lfs lock c.bin").fails().says("contrib may not write to");
    assert!(!host.object_file(b"contrib's").exists());
    contrib.git("checkout -qb contrib").ok();
    contrib.push().ok();
    contrib.git("lfs lock c.bin").ok();
    contrib.git("push --no-verify origin HEAD:main").fails().says("remote rejected");
    contrib.git("push --no-verify origin HEAD:refs/tags/contrib").fails().says("remote rejected");
    assert_eq!(host.objects().len(), 3);
}

#[test]
fn force_command_tells_people_apart_by_their_keys() {
    let host = Host::new();
    let block = host.admin("init --root repos --config").arg(host.config_file()).ok().out;
    host.configure_more(RULES);
    let people = add_users(&host);
    // sshd wants this command to belong to root, which a build does not.
    let block = block.replace("AuthorizedKeysCommand ", "AuthorizedKeysCommand /usr/bin/env ");
    let sshd = host.sshd(&block.replace("User git\n", &format!("User {}\n", account())));

    let unknown = Person::with_account(&host, &sshd, "unknown");
    unknown.ssh("git-upload-pack 'game'").fails().says("belongs to no user");
    let bob = people[1].clone().via(&sshd);
    bob.ssh("").ok().says("Hello, bob").says("write  game");
    bob.ssh("id").fails().says("not allowed");
    everyone_has_their_own_name_and_rights(&host, &sshd, people);
    bob.git("archive --remote=server:game main").ok().says("a.bin");
    bob.git("ls-remote").env("GIT_TRACE_PACKET", "1").ok().says("version 2");

    host.configure_more("[repo \"game\"]\nwirte = bob");
    bob.git("fetch").fails().says("Permission denied");
    unknown.ssh("git-upload-pack 'game'").fails().says("unknown key");
}

#[test]
fn command_in_authorized_keys_names_each_user() {
    let host = Host::with(RULES);
    let people = add_users(&host);
    follow(&host, "docs/hosting.md", "authorized-keys --install");
    everyone_has_their_own_name_and_rights(&host, &host.sshd(""), people);
}

/// A gitolite with the same rules, and our programs enabled.
pub fn gitolite() -> (Host, [Person; 6]) {
    let mut host = Host::new();
    let people = NAMES.map(|name| Person::new(&host, name));
    host.command("gitolite").args(["setup", "-pk"]).arg(people[0].home.join("alice.pub")).ok();
    for (name, person) in NAMES.iter().zip(&people) {
        fs::copy(person.key_file(), host.home.join(format!(".gitolite/keydir/{name}.pub"))).unwrap();
    }
    let rules =
        "repo gitolite-admin\nRW+ = alice\nrepo game\nRW+ = alice bob carol\nRW contrib$ = contrib\nR = reader\n";
    write(host.home.join(".gitolite/conf/gitolite.conf"), rules);
    follow(&host, "docs/gitolite.md", "enable");
    host.sh("git config --global init.defaultBranch main; gitolite compile; gitolite trigger POST_COMPILE").ok();
    host.root = host.home.join("repositories");
    host.repo = host.root.join("game.git");
    (host, people)
}

#[test]
fn gitolite_decides_who_may_do_what() {
    let (host, people) = gitolite();
    let sshd = host.sshd("");
    let bob = people[1].clone().via(&sshd);
    for path in ["gitolite-admin", "/gitolite-admin.git/", host.home.join("repos/game.git").to_str().unwrap(), "@all"] {
        bob.ssh(&format!("git-lfs-transfer {path} download")).fails().says("does not exist");
    }
    let mut contrib = Wire::open(&mut people[3].clone().via(&sshd).ssh("git-lfs-transfer game upload"));
    for name in ["no=ref", "refname=any", "refname=VREF/x"] {
        contrib.batch(&[name], &[b"x"]).is(403);
    }
    everyone_has_their_own_name_and_rights(&host, &sshd, people);
}

fn add_gitolite_rules(host: &Host, rules: &str) {
    let file = host.home.join(".gitolite/conf/gitolite.conf");
    write(&file, format!("{}{rules}\n", read(&file)));
    host.sh("gitolite compile").ok();
}

/// One of our programs, with the variables by which it knows gitolite's user.
fn as_gitolite_user(host: &Host, user: &str, line: &str) -> Command {
    let mut command = host.sh(&format!("exec {line}"));
    command.env("GL_USER", user).env("GL_REPO_BASE", &host.root);
    command
}

fn gitolite_upload(host: &Host, user: &str) -> (Wire, Api) {
    let wire = Wire::open(&mut as_gitolite_user(host, user, "git-lfs-transfer game upload"));
    (wire, Api::from(&as_gitolite_user(host, user, "git-lfs-authenticate game upload").ok().json()))
}

#[test]
fn a_broken_gitolite_is_a_fault_that_names_its_cause_and_no_repository() {
    let (host, _) = gitolite();
    // gitolite would report to the machine's syslog.
    script(host.home.join("bin/logger"), "cat >/dev/null");
    let [existing, missing, misspelt] = ["game", "void", "./void"].map(|repo| {
        let mut command = as_gitolite_user(&host, "bob", &format!("git-lfs-transfer {repo} upload"));
        command.env("PATH", format!("{}/bin:{}", host.home.display(), search_path()));
        command.env("GL_LOGFILE", host.home.join("absent/log")).fails()
    });
    existing.says("gitolite access failed").says("logfile could not be created");
    assert_eq!([&missing, &misspelt], [&existing, &existing]);
    as_gitolite_user(&host, "bob", "git-lfs-transfer a..b upload").fails().says("does not exist");

    let mut wire = Wire::open(&mut as_gitolite_user(&host, "bob", "git-lfs-transfer game upload"));
    write(host.home.join(".gitolite/conf/gitolite.conf-compiled.pm"), "not ( Perl");
    wire.batch(&[], &[b"x"]).is(500).says("gitolite.conf-compiled.pm").lacks(host.home.to_str().unwrap());
}

#[test]
fn the_http_server_works_where_gitolite_cannot_write_its_log() {
    let (host, _) = gitolite();
    host.configure("");
    let _server = host.serve("");
    let (_, api) = gitolite_upload(&host, "bob");
    host.sh("rm -r .gitolite/logs; touch .gitolite/logs").ok();
    api.upload(b"x");
    api.has(b"x");
}

#[test]
fn gitolite_writable_off_stops_every_write_at_once_and_nothing_else() {
    let (host, _) = gitolite();
    host.configure("");
    let _server = host.serve("");
    let (mut wire, api) = gitolite_upload(&host, "bob");
    api.upload(b"old");
    let put = Api::from(&api.actions("upload", b"new")["upload"]);
    for target in ["game", "@all"] {
        let id = wire.lock("held").is(201).id();
        host.sh(&format!("gitolite writable {target} off back at noon")).ok();
        for reply in [wire.batch(&[], &[b"new"]), wire.put(b"new"), wire.lock("a"), wire.unlock(&id)] {
            reply.is(403).says("back at noon");
        }
        let unlock = api.post(&format!("/locks/{id}/unlock"), json!({}));
        for answer in [api.batch("upload", &[b"new"]), put.send("PUT", "", &[], b"new"), api.lock("a"), unlock] {
            answer.is(403).says("back at noon");
        }
        api.has(b"old");
        Wire::open(&mut as_gitolite_user(&host, "bob", "git-lfs-transfer game download")).has(b"old");
        host.admin("token bob game upload").ok();
        host.admin("locks release game held").ok();
        host.sh(&format!("gitolite writable {target} on")).ok();
    }
    put.send("PUT", "", &[], b"new").is(200);
}

#[test]
fn a_gitolite_mirror_copy_takes_writes_only_from_its_master() {
    let (host, _) = gitolite();
    host.configure("");
    let _server = host.serve("");
    add_gitolite_rules(&host, "RW = server-paris\noption mirror.master = paris\noption mirror.copies = oslo");
    let rc = read(host.home.join(".gitolite.rc"));
    let name_host = |name: &str| {
        write(host.home.join(".gitolite.rc"), rc.replace("%RC = (", &format!("%RC = ( HOSTNAME => '{name}',")));
    };
    gitolite_upload(&host, "bob").1.upload(b"with no HOSTNAME");
    name_host("paris");
    gitolite_upload(&host, "bob").1.upload(b"on the master");

    name_host("oslo");
    let (mut wire, api) = gitolite_upload(&host, "bob");
    for reply in [wire.batch(&[], &[b"new"]), wire.put(b"new"), wire.lock("a")] {
        reply.is(403).says("its master, paris");
    }
    for answer in [api.batch("upload", &[b"new"]), api.lock("a")] {
        answer.is(403).says("its master, paris");
    }
    api.has(b"on the master");
    gitolite_upload(&host, "server-paris").1.upload(b"from the master");
    assert_eq!(host.objects().len(), 3);
}

fn with_newer_git_lfs(person: Person) -> Person {
    let directory = std::env::var_os("TEST_NEWER_GIT_LFS").expect("contrib/test sets TEST_NEWER_GIT_LFS");
    person.using(Path::new(&directory))
}

/// The command in single quotes that starts with these words.
fn printed_command(ran: &Ran, start: &str) -> String {
    let text = ran.says(&format!("'{start}")).text();
    let (_, rest) = text.split_once(&format!("'{start}")).unwrap();
    format!("{start}{}", rest.split('\'').next().unwrap())
}

fn unsetting_the_upstream_lets_a_limited_writer_work(host: &Host, people: [Person; 6]) {
    let sshd = host.sshd("");
    let [_, bob, _, contrib, ..] = people.map(|person| person.via(&sshd));
    bob.start("server:game");
    bob.commit("a.bin", b"first");
    bob.push().ok();
    for (file, contrib) in [("old.bin", contrib.clone()), ("new.bin", with_newer_git_lfs(contrib))] {
        contrib.clone_from("server:game").ok();
        contrib.git("checkout -qb contrib origin/main").ok();
        contrib.commit(file, file.as_bytes());
        let refusal = contrib.git("lfs lock").arg(file).fails();
        refusal.says("may not write to 'refs/heads/main'").says("git-lfs names your branch's upstream");
        contrib.command("sh").args(["-ec", &printed_command(&refusal, "git branch")]).ok();
        contrib.git("lfs lock").arg(file).ok();
        contrib.git("lfs push origin contrib").ok();
        assert!(host.object_file(file.as_bytes()).exists());
    }
}

#[test]
fn the_printed_fix_helps_a_writer_whose_branch_tracks_main_under_our_rules() {
    let host = Host::with(RULES);
    let people = add_users(&host);
    write(host.authorized_keys(), host.admin("authorized-keys").ok().out);
    unsetting_the_upstream_lets_a_limited_writer_work(&host, people);
}

#[test]
fn the_printed_fix_helps_a_writer_whose_branch_tracks_main_under_gitolite() {
    let (host, people) = gitolite();
    unsetting_the_upstream_lets_a_limited_writer_work(&host, people);
}

#[test]
fn a_login_script_that_prints_text_is_named_as_a_cause_and_the_printed_command_shows_it() {
    let host = Host::new();
    let sshd = host.sshd("ForceCommand . ~/login; eval \"$SSH_ORIGINAL_COMMAND\"");
    let alice = with_newer_git_lfs(Person::with_account(&host, &sshd, "alice"));
    alice.start("server:~/repos/game.git");
    alice.commit("a.bin", b"art");
    write(host.home.join("login"), "echo Welcome");
    let refusal = alice.git("lfs push origin main").fails();
    refusal.says("git-lfs-transfer did not start").says("login script");
    let trace = alice.command("sh").args(["-c", &printed_command(&refusal, "GIT_TRACE")]).run();
    trace.says("pure SSH").says("unable to read capabilities").says("Welc");
    write(host.home.join("login"), "");
    alice.git("lfs push origin main").ok();
    assert_eq!(host.objects().len(), 1);
}

#[test]
fn the_first_lfs_push_to_a_wild_repository_says_to_try_again_and_that_works() {
    let (host, [_, bob, ..]) = gitolite();
    add_gitolite_rules(&host, "repo wild/..*\nC = bob\nRW+ = CREATOR");
    let sshd = host.sshd("");
    let bob = with_newer_git_lfs(bob.via(&sshd));
    bob.start("server:wild/new");
    bob.commit("a.bin", b"art");
    bob.git("lfs push origin main").fails().says("only just created (then try again)");
    bob.git("lfs push origin main").ok();
    assert_eq!(files(host.root.join("wild/new.git/lfs/objects")).len(), 1);
}

#[test]
fn a_clone_of_an_empty_repository_gets_its_default_branch_though_sshd_drops_the_protocol() {
    let host = Host::with("");
    let port = free_port();
    let config = host.sshd_config(&format!("ListenAddress 127.0.0.1:{port}"));
    write(&config, read(&config).replace("AcceptEnv GIT_PROTOCOL\n", ""));
    let sshd = Daemon::start(host.command("/usr/sbin/sshd").args(["-D", "-e", "-f"]).arg(config), port);
    let alice = Person::new(&host, "alice").via(&sshd);
    host.admin("user add alice").arg(alice.key_file()).ok();
    write(host.authorized_keys(), host.admin("authorized-keys").ok().out);
    alice.git("config --global init.defaultBranch master").ok();
    for version in ["2", "0"] {
        alice.git("config --global protocol.version").arg(version).ok();
        alice.clone_from("server:game").ok();
        assert_eq!(alice.git("branch --show-current").ok().out, "main\n", "protocol.version={version}");
    }
    alice.commit("a.txt", b"a");
    alice.push().ok();
    // Once there is a ref, loose or packed, a client that knows only the old protocol is served in it.
    for step in ["show-ref", "pack-refs --all"] {
        host.git(step).ok();
        alice.git("ls-remote").env("GIT_TRACE_PACKET", "1").ok().says("refs/heads/main").lacks("version 2");
    }
}

fn push_clone_and_lock(person: &Person, url: &str, owner: &str) {
    person.start(url);
    person.commit("a.bin", b"art");
    person.push().ok();
    person.clone_from(url).ok();
    person.has("a.bin", b"art");
    person.git("lfs lock a.bin").ok();
    person.git("lfs locks").ok().says(owner);
}

#[test]
fn git_shell_runs_the_programs_from_its_commands_folder() {
    let host = Host::new();
    follow(&host, "docs/hosting.md", "git-shell-commands");
    let sshd = host.sshd("ForceCommand git shell -c \"$SSH_ORIGINAL_COMMAND\"");
    push_clone_and_lock(&Person::with_account(&host, &sshd, "alice"), "server:~/repos/game.git", &account());
}

#[test]
fn a_forges_shell_passes_on_the_user_and_the_role() {
    let host = Host::with("");
    follow(&host, "docs/forges.md", "forge-rights");
    let sshd = host.sshd("");
    let [alice, bob] = ["alice", "bob"].map(|name| Person::behind_forge(&host, &sshd, name));
    push_clone_and_lock(&alice, "server:game.git", "alice");
    bob.clone_from("server:game.git").ok();
    bob.git("lfs lock b.bin").fails().says("bob may read");
    bob.commit("b.txt", b"b");
    bob.git("push --no-verify").fails().says("forge: you may not do that");
    bob.ssh("git-lfs-transfer other download").fails().says("does not exist");
}

#[test]
fn a_forge_answers_the_access_command() {
    let host = Host::with(&documented("docs/forges.md", "[access]"));
    follow(&host, "docs/forges.md", "forge-rights");
    let sshd = host.sshd("");
    let [alice, bob, carol, ..] = add_users(&host).map(|person| person.via(&sshd));
    follow(&host, "docs/hosting.md", "authorized-keys --install");
    push_clone_and_lock(&alice, "server:game.git", "alice");
    bob.clone_from("server:game.git").ok();
    bob.git("lfs lock b.bin").fails().says("bob may read");
    carol.clone_from("server:game.git").fails().says("does not exist");
}
