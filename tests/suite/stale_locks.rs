//! `locks.stale`: each rule, what must not be refused, and the receipts.

use std::fs;
use std::io::Read;

use serde_json::json;

use crate::support::*;

const REFUSE: &str = "[host]\naudit = ~/audit.jsonl\n[locks]\nstale = refuse";

/// A work tree beside the repository, in which a script makes history. `put PATH CONTENT` commits a file.
fn make_history(host: &Host, script: &str) {
    let prelude =
        "export GIT_AUTHOR_NAME=alice GIT_COMMITTER_NAME=alice EMAIL=a@example.com; git init -qb main work; cd work
        put() { mkdir -p \"$(dirname \"$1\")\"; printf %s \"$2\" >\"$1\"; git add -A; git commit -qm \"$1\"; }";
    host.sh(&format!("{prelude}\n{script}\ngit push -q --mirror {}", host.repo.display())).ok();
}

fn commit_object(host: &Host, path: &str, bytes: &[u8]) {
    make_history(host, &format!("put {path} '{}'", pointer(bytes)));
}

/// Asks for a lock, and gives it back if it is granted.
fn try_lock(host: &Host, user: &str, path: &str, on_ref: &str) -> Reply {
    let mut wire = host.upload_as(user);
    let reply = wire.ask(&["lock", &format!("path={path}"), &format!("refname=refs/heads/{on_ref}")]);
    if reply.status == 201 {
        wire.unlock(&reply.id()).is(200);
    }
    reply
}

fn download_as(host: &Host, user: &str, bytes: &[u8]) {
    Wire::open(host.transfer("download").env("LFS_HOST_USER", user)).has(bytes);
}

#[test]
fn only_a_branch_with_a_version_that_the_requested_one_never_had_is_an_obstacle() {
    let change = "git switch -qc side; put art/a two";
    let cases = [
        (false, "git branch side; put art/a two; put art/a three".to_owned()),
        (false, "git switch -qc side; put other x; git switch -q main; put art/a two".to_owned()),
        (false, format!("{change}; git switch -q main; git merge -q side; put art/a three")),
        (false, format!("{change}; git switch -q main; put other x; git merge -q -s ours side")),
        (false, format!("{change}; git switch -q main; git merge -q --squash side; git commit -qm s; put art/a three")),
        (false, format!("{change}; put b x; git switch -q main; put c x; git cherry-pick side~; put art/a three")),
        (false, format!("{change}; git revert --no-edit HEAD; git switch -q main; put art/a three")),
        (false, format!("{change}; git switch -qc top; put art/a three; git switch -q main; git merge -q --squash top; git commit -qm s")),
        (false, format!("put art/a '{0}'; git switch -qc side; put art/a '{1}'", pointer(b"x"), pointer(b"x").replace("git-lfs.github", "hawser.github"))),
        (false, "git switch -qc side main~; put other x".to_owned()),
        (false, "git switch -q --orphan pages; put art/a unrelated".to_owned()),
        (false, format!("{change}; git tag v2; git switch -q main; git branch -qD side")),
        (false, "git switch -qc side; git rm -q art/a; git commit -qm d; git switch -q main; put b x; git cherry-pick side; put art/a new".to_owned()),
        (true, change.to_owned()),
        (true, format!("{change}; git switch -qc top; git revert --no-edit HEAD")),
        (true, format!("{change}; git switch -qc top; git revert --no-edit HEAD; git switch -q main; put art/a three")),
        (true, "put art/a two; git switch -qc side; git revert --no-edit HEAD".to_owned()),
        (true, "git branch side; put art/a two; git switch -q side; put b x; git merge -q --no-edit main; put art/a one".to_owned()),
        (true, "git branch side; put art/a two; git switch -q side; put b x; git merge -q --no-edit -s ours main".to_owned()),
        (true, format!("{change}; git switch -q main; git merge -q side; git switch -q side; put art/a three")),
        (true, format!("{change}; git switch -q main; put art/a divergent")),
        (true, "git switch -qc side; git mv art ART; put ART/a two".to_owned()),
        (true, "git switch -qc side; git mv art/a art/b; git commit -qm renamed".to_owned()),
    ];
    for (is_stale, script) in cases {
        let host = Host::with(REFUSE);
        make_history(&host, &format!("put first x; put art/a one; {script}"));
        for path in ["art/a", "Art\\A"] {
            let reply = try_lock(&host, "bob", path, "main");
            assert_eq!(reply.status, if is_stale { 400 } else { 201 }, "{script}: {}", reply.text());
            if is_stale {
                reply.says(&format!("'{path}'")).says("on side, by alice in ").says("merge side").lacks("repeat");
            }
        }
        try_lock(&host, "bob", "art/new", "main").is(201);
    }
}

#[test]
fn the_settings_choose_the_branches_and_how_paths_compare() {
    let host = Host::with("");
    make_history(&host, "put cafe\u{301} one; git switch -qc draft/x/y; put cafe\u{301} two");
    let status = |config: &str, path| {
        host.configure(&format!("[locks]\n{config}"));
        try_lock(&host, "bob", path, "main").status
    };
    assert_eq!(status("", "caf\u{e9}"), 201);
    assert_eq!(status("stale = refuse", "CAF\u{c9}"), 400);
    assert_eq!(status("stale = refuse\nignoreCase = false", "CAF\u{c9}"), 201);
    assert_eq!(status("stale = refuse\nignoreCase = false", "caf\u{e9}"), 400);
    assert_eq!(status("stale = refuse\nbranches = main, feature/*", "caf\u{e9}"), 201);
    assert_eq!(status("stale = refuse\nbranches = main\nbranches = draft/*", "caf\u{e9}"), 400);
    assert_eq!(status("stale = refuse\nindependent = draft/*", "caf\u{e9}"), 201);
    host.configure("[locks]\nstale = true");
    host.admin("repo list").fails().says("expected allow, warn or refuse");
}

#[test]
fn a_lock_on_an_independent_branch_needs_only_a_pull() {
    let host = Host::with(&format!("{REFUSE}\nindependent = release/*"));
    host.upload_as("alice").put(b"fix").is(200);
    make_history(
        &host,
        &format!("put a one; git branch release/1; put a two; git switch -q release/1; put a '{}'", pointer(b"fix")),
    );
    try_lock(&host, "bob", "a", "release/1").is(400).says("pull it").lacks("main");
    download_as(&host, "bob", b"fix");
    for branch in ["release/1", "release/2", "main", "unpushed"] {
        try_lock(&host, "bob", "a", branch).is(201);
    }

    host.upload_as("alice").put(b"three").is(200);
    make_history(&host, &format!("git switch -q main; put a '{}'", pointer(b"three")));
    try_lock(&host, "bob", "a", "release/2").is(201);
    try_lock(&host, "carol", "a", "release/2").is(400).says("pull main");
}

#[test]
fn on_an_unpushed_branch_a_clone_of_only_the_older_version_is_stale_even_if_both_came_before_the_setting() {
    let host = Host::with("");
    for object in [b"one", b"two"] {
        host.upload_as("alice").put(object).is(200);
    }
    make_history(&host, &format!("put a '{}'; git switch -qc develop; put a '{}'", pointer(b"one"), pointer(b"two")));
    host.configure(REFUSE);
    try_lock(&host, "bob", "a", "unpushed").is(201);
    download_as(&host, "bob", b"one");
    try_lock(&host, "bob", "a", "unpushed").is(400).says("merge develop");
    download_as(&host, "bob", b"two");
    try_lock(&host, "bob", "a", "unpushed").is(201);
}

#[test]
fn on_a_branch_that_is_not_pushed_only_other_peoples_versions_are_obstacles() {
    let host = Host::with(REFUSE);
    host.upload_as("carol").put(b"carol's").is(200);
    make_history(&host, &format!("put x x; git switch -qc side; put a '{}'; put text alice", pointer(b"carol's")));
    for (path, owner, other) in [("a", "carol", "alice"), ("text", "alice", "carol")] {
        try_lock(&host, owner, path, "unpushed").is(201);
        try_lock(&host, owner, path, "main").is(400);
        try_lock(&host, other, path, "unpushed").is(400).says("merge side into yours");
    }
}

#[test]
fn a_head_that_names_no_branch_does_not_turn_the_check_off() {
    for branches in ["git branch develop", "git branch -m master; git branch develop", "git branch -m trunk"] {
        let host = Host::with(REFUSE);
        host.git("symbolic-ref HEAD refs/heads/never-pushed").ok();
        host.upload_as("alice").put(b"new").is(200);
        make_history(&host, &format!("put a '{}'; {branches}", pointer(b"new")));
        try_lock(&host, "bob", "a", "unpushed").is(400).says("pull").lacks("develop");
        download_as(&host, "bob", b"new");
        try_lock(&host, "bob", "a", "unpushed").is(201);
    }
}

fn each_way_of_getting_the_object_counts(host: &Host, more_config: &str) {
    host.configure(&format!("{REFUSE}\n{more_config}"));
    let _server = host.serve("");
    host.upload_as("alice").put(b"new").is(200);
    commit_object(host, "a", b"new");
    try_lock(host, "alice", "a", "main").is(201);
    let ways: [&dyn Fn(&str); 3] =
        [&|user| download_as(host, user, b"new"), &|user| host.api(user, "download").has(b"new"), &|user| {
            drop(host.upload_as(user).put(b"new").is(200))
        }];
    for (index, get) in ways.into_iter().enumerate() {
        let user = format!("user{index}");
        host.api(&user, "download").send("HEAD", &format!("/objects/{}", oid(b"new")), &[], b"").is(200);
        host.api(&user, "download")
            .send("GET", &format!("/objects/{}", oid(b"new")), &["Range: bytes=0-1"], b"")
            .is(206);
        host.upload_as(&user).batch(&[], &[b"new"]).is(200);
        try_lock(host, &user, "a", "main").is(400).says("on main, by alice").says("pull");
        host.api(&user, "upload").lock("a").is(400).says("pull");
        get(&user);
        try_lock(host, &user, "a", "main").is(201);
    }

    let lock_at = |commit: &str| {
        let commit = host.git(&format!("rev-parse {commit}")).ok().out.trim().to_owned();
        let request = json!({"path": "a", "ref": {"name": "refs/heads/unpushed"}, "latest_remote_commit": commit});
        host.api("dave", "upload").post("/locks", request)
    };
    commit_object(host, "a", b"newer");
    lock_at("main~").is(400).says("commit_needed");
    lock_at("main").is(201);
}

#[test]
fn on_disk_each_way_of_getting_the_object_counts() {
    each_way_of_getting_the_object_counts(&Host::new(), "");
}

#[test]
fn on_s3_each_way_of_getting_the_object_counts_and_so_does_a_signed_url() {
    each_way_of_getting_the_object_counts(&Host::on_s3(""), "[storage]\nredirect = true");
}

#[test]
fn a_download_that_is_cut_earns_no_receipt_until_it_is_resumed() {
    let (host, object) = (Host::with(REFUSE), bytes(1, 24 << 20));
    let (_server, route) = (host.serve(""), format!("/objects/{}", oid(&object)));
    host.upload_as("alice").put(&object).is(200);
    commit_object(&host, "a", &object);
    let get = format!("get-object {}", oid(&object));
    Wire::hang_up_after(host.transfer("download").env("LFS_HOST_USER", "bob"), &[&get], 4 << 20);
    let api = host.api("bob", "download");
    api.open("GET", &route, &[]).unwrap().read_exact(&mut [0; 1 << 16]).unwrap();
    try_lock(&host, "bob", "a", "main").is(400).says("not downloaded");
    api.send("GET", &route, &["Range: bytes=65000-"], b"").is(206);
    try_lock(&host, "bob", "a", "main").is(201);
}

#[test]
fn insisting_overrules_only_the_reasons_that_were_given() {
    let host = Host::with(&REFUSE.replace("refuse", "warn"));
    host.upload_as("alice").put(b"two").is(200);
    make_history(&host, &format!("put a '{}'; git switch -qc night; put a three", pointer(b"two")));
    try_lock(&host, "bob", "a", "main").is(400).says("pull it").says("on night");
    download_as(&host, "bob", b"two");
    try_lock(&host, "bob", "a", "main").is(400).says("on night").lacks("pull it");
    make_history(&host, "git switch -q night; put a four");
    try_lock(&host, "bob", "a", "main").is(400);
    try_lock(&host, "bob", "a", "main").is(201);
}

#[test]
fn an_object_from_before_the_setting_or_from_a_pause_in_it_is_not_held_against_anyone() {
    let host = Host::with("");
    host.upload_as("alice").put(b"old").is(200);
    download_as(&host, "bob", b"old");
    commit_object(&host, "a", b"old");
    assert!(!host.repo.join("lfs/host/receipts").exists());
    host.configure(REFUSE);
    host.upload_as("alice").batch(&[], &[b"old"]).is(200);
    host.upload_as("alice").put(b"old").is(200);
    try_lock(&host, "bob", "a", "main").is(201);

    host.upload_as("alice").put(b"new").is(200);
    commit_object(&host, "a", b"new");
    try_lock(&host, "bob", "a", "main").is(400);
    host.configure("");
    download_as(&host, "bob", b"new");
    host.configure(REFUSE);
    try_lock(&host, "bob", "a", "main").is(201);
}

#[test]
fn repeating_a_request_within_a_minute_overrules_a_warning_and_for_an_admin_a_refusal() {
    let host = Host::new();
    make_history(&host, "put a one; put b one; git switch -qc side; put a two; put b two");
    let rules = "[repo \"game\"]\nwrite = @all\nadmin = alice";
    host.configure(&format!("{}\n{rules}", REFUSE.replace("refuse", "warn")));
    let statuses = |requests: &[(&str, &str)]| -> Vec<u16> {
        requests.iter().map(|(user, path)| try_lock(&host, user, path, "main").status).collect()
    };
    try_lock(&host, "bob", "a", "main").is(400).says("repeat the command within a minute");
    assert_eq!(statuses(&[("carol", "a"), ("bob", "b"), ("bob", "a"), ("bob", "a")]), [400, 400, 201, 400]);
    host.sh("touch -d '61 seconds ago' repos/game.git/lfs/host/warnings/*").ok();
    assert_eq!(statuses(&[("bob", "a")]), [400]);
    assert_eq!(files(host.repo.join("lfs/host/warnings")).len(), 1);

    host.configure(&format!("{REFUSE}\n{rules}"));
    assert_eq!(statuses(&[("bob", "a"), ("bob", "a"), ("alice", "a"), ("alice", "a")]), [400, 400, 400, 201]);
    let insisted: Vec<_> = host.audit().into_iter().filter(|line| line["insisted"] == true).collect();
    assert_eq!(insisted.iter().map(|line| line["user"].as_str().unwrap()).collect::<Vec<_>>(), ["bob", "alice"]);
    insisted[0]["stale"].as_str().unwrap().says("on side");
}

#[test]
fn if_git_cannot_answer_warn_grants_and_refuse_refuses_and_the_log_says_why() {
    let host = Host::with(REFUSE);
    make_history(&host, "put a one");
    let tree = host.git("rev-parse main^{tree}").ok().out;
    fs::remove_file(host.repo.join(format!("objects/{}/{}", &tree[..2], tree[2..].trim()))).unwrap();
    try_lock(&host, "bob", "a", "main").is(500).says("git fsck").lacks("cat-file");
    host.configure(&REFUSE.replace("refuse", "warn"));
    try_lock(&host, "bob", "a", "main").is(201);
    for line in &host.audit()[..2] {
        line["cause"].as_str().unwrap().says("git cat-file failed");
    }
}

#[test]
fn receipts_stay_small_and_no_damage_to_them_reaches_a_client() {
    let host = Host::with(REFUSE);
    let directory = host.repo.join("lfs/host/receipts");
    let bobs = directory.join(&oid(b"bob")[..32]);
    for object in [&b"kept"[..], b"garbage"] {
        host.upload_as("alice").put(object).is(200);
    }
    commit_object(&host, "a", b"kept");
    let mut wire = Wire::open(host.transfer("download").env("LFS_HOST_USER", "bob"));
    (0..5000).for_each(|_| wire.has(b"garbage"));
    assert!(read(&bobs).len() < 40_000);
    for _ in 0..2 {
        host.admin("gc game --grace 0s").ok();
    }
    assert_eq!(files(&directory).iter().map(|file| read(file).lines().count()).sum::<usize>(), 2);
    try_lock(&host, "bob", "a", "main").is(400);

    write(&bobs, bytes(1, 100));
    try_lock(&host, "bob", "a", "main").is(201);
    host.admin("gc game").ok();
    assert_eq!(read(&bobs), format!("d {}\n", &oid(b"kept")[..16]));

    for path in [&bobs, &directory.join("tracked")] {
        fs::remove_file(path).unwrap();
        fs::create_dir(path).unwrap();
        download_as(&host, "bob", b"kept");
        host.upload_as("bob").put(b"more").is(200);
        try_lock(&host, "bob", "a", "main").is(201);
        host.admin("gc game").ok();
    }
}

#[test]
fn the_number_of_git_processes_does_not_grow_with_the_branches() {
    let count = |branches: usize| {
        let host = Host::with(REFUSE);
        let branch = "git switch -qc b$n main; put art/a b$n; git switch -q main; put art/a main$n";
        make_history(&host, &format!("put art/a one; for n in $(seq {branches}); do {branch}; done"));
        script(host.home.join("bin/git"), "echo >>~/calls; PATH=${PATH#*:} exec git \"$@\"");
        let mut check = host.admin("locks check game art/a --user bob");
        check.env("PATH", format!("{}/bin:{}", host.home.display(), search_path())).ok().says("refused: ");
        read(host.home.join("calls")).len()
    };
    assert_eq!(count(4), count(30));
}

#[test]
fn an_administrator_sees_what_a_request_would_get_and_whose_locks_are_orphaned() {
    let host = Host::with("[locks]\nstale = warn\n[repo \"game\"]\nwrite = bob, gone\nread = carol\n[user \"bob\"]");
    make_history(&host, "put a one; git switch -qc side; put a two");
    host.upload_as("gone").lock("held").is(201);
    host.upload_as("bob").lock("mine").is(201);
    for (arguments, result, reason) in [
        ("a --user bob", "warned", "on side, by alice"),
        ("a --user bob", "warned", "within a minute"),
        ("a --user bob --ref side", "granted", "not locked"),
        ("held --user bob", "refused", "locked by gone"),
        ("a --user carol", "refused", "may read"),
        ("a --user dave", "refused", "no access"),
    ] {
        host.admin(&format!("locks check game {arguments}")).ok().says(&format!("{result}: ")).says(reason);
        assert_eq!(host.admin(&format!("locks check game {arguments} --json")).ok().json()["result"], result);
    }
    let listing = host.admin("locks list game").ok().out;
    let [held, mine] = listing.lines().collect::<Vec<_>>()[..] else { panic!("{listing}") };
    held.says("held").says(" old; its owner is no longer a user");
    mine.says("mine").says(" old)");
    let locks = &host.report("locks list")["locks"];
    assert!(locks[0]["owner_gone"] == true && locks[1]["owner_gone"] == false && locks[0]["age_seconds"].is_u64());
}

/// The two ways of losing work, with real clients.
fn stock_git_lfs_shows_the_refusal(alice: &Person, bob: &Person, url: &str) {
    alice.start(url);
    alice.commit("hero.bin", b"one");
    alice.push().ok();
    bob.clone_from(url).ok();
    alice.commit("hero.bin", b"two");
    alice.push().ok();
    bob.git("lfs lock hero.bin").fails().says("'hero.bin' has a newer version on main").says("pull");
    bob.git("lfs-sync pull").ok();
    bob.git("lfs lock hero.bin").ok();
    bob.git("lfs unlock hero.bin").ok();

    alice.git("switch -qc repaint").ok();
    alice.commit("hero.bin", b"three");
    alice.push().ok();
    bob.git("lfs lock hero.bin").fails().says("'hero.bin' has a newer version on repaint");
    alice.git("push origin repaint:main").ok();
    bob.git("pull").ok();
    bob.git("lfs lock hero.bin").ok();
}

#[test]
fn both_clients_show_the_refusal_over_ssh_and_http() {
    for (client, config) in CLIENTS.into_iter().flat_map(|client| [(client, ""), (client, "[ssh]\ntransfer = false")]) {
        let host = Host::with(&format!("{REFUSE}\n{config}"));
        let (_server, sshd) = (host.serve(""), host.sshd(""));
        let [alice, bob] = ["alice", "bob"].map(|name| client(Person::behind_shell(&host, &sshd, name)));
        stock_git_lfs_shows_the_refusal(&alice, &bob, "server:game");
    }
}

#[test]
fn it_works_behind_gitolite_and_a_forges_shell() {
    let (host, [alice, bob, ..]) = crate::shared_account::gitolite();
    host.configure(REFUSE);
    let sshd = host.sshd("");
    stock_git_lfs_shows_the_refusal(&alice.via(&sshd), &bob.via(&sshd), "server:game");

    let host = Host::with(REFUSE);
    crate::shared_account::follow(&host, "docs/forges.md", "forge-rights");
    let rights = host.home.join("forge-rights");
    write(&rights, read(&rights).replace("read", "write"));
    let sshd = host.sshd("");
    let [alice, bob] = ["alice", "bob"].map(|name| Person::behind_forge(&host, &sshd, name));
    stock_git_lfs_shows_the_refusal(&alice, &bob, "server:game.git");
}
