//! How many bytes travel. What a transfer costs in time is for the benchmark.

use std::fs;

use super::*;

const SIZE: usize = 6 << 20;

fn only_what_changed_travels(host: Host) {
    let scene = Scene::on(host, "");
    let Scene { alice, relay, .. } = &scene;
    let first = bytes(1, SIZE);
    alice.commit("a.bin", &first);
    assert!(relay.during(|| alice.sync_push()).bytes > SIZE);
    let bob = scene.person("bob");
    bob.sync(&format!("clone {URL} .")).ok();

    // The second of these versions is the base of the third, within one push.
    let second = edited(2, &first);
    let third = edited(3, &second);
    alice.commit("a.bin", &second);
    alice.commit("a.bin", &third);
    assert!(relay.during(|| alice.sync_push()).bytes < SIZE / 20);
    assert!(relay.during(|| bob.sync("pull").ok()).bytes < SIZE / 20);
    bob.has("a.bin", &third);
    assert!(relay.during(|| bob.sync("fetch --all").ok()).bytes < SIZE / 20);
    assert_eq!(bob.oids(), alice.oids());

    let carol = scene.person_with_pointers("carol");
    carol.commit("a.bin", &edited(4, &third));
    assert!(relay.during(|| carol.sync_push()).bytes < SIZE / 20, "the sender lacks the base");
    assert!(relay.during(|| carol.sync(&format!("mirror {URL} ../copy")).ok()).bytes < SIZE * 11 / 10);
    assert_eq!(oids_in(&carol.home.join("copy")).len(), 4);

    let text = "a line that comes again and again\n".repeat(200_000);
    alice.commit("text.bin", text.as_bytes());
    assert!(relay.during(|| _ = alice.sync("push").ok().says("(99%) saved")).bytes < text.len() / 100);
}

#[test]
fn on_disk_only_what_changed_travels() {
    only_what_changed_travels(Host::new());
}

#[test]
fn on_s3_only_what_changed_travels() {
    only_what_changed_travels(Host::on_s3(""));
}

#[test]
fn plain_git_commands_get_deltas_after_install() {
    let scene = Scene::new();
    let Scene { alice, relay, .. } = &scene;
    let mut content = bytes(1, SIZE);
    alice.commit("a.bin", &content);
    alice.sync("install").ok();
    alice.push().ok();
    for (index, client) in CLIENTS.into_iter().enumerate() {
        let (alice, bob) = (client(alice.clone()), client(scene.person(&format!("bob{index}"))));
        bob.sync(&format!("clone {URL} .")).ok();
        for (seed, push) in [(10 + index, "push"), (20 + index, "lfs-sync run git lfs push origin main")] {
            content = edited(seed as u64, &content);
            alice.commit("a.bin", &content);
            assert!(relay.during(|| alice.git(push).ok()).bytes < SIZE / 20, "{push}");
        }
        alice.push().ok();
        assert!(relay.during(|| bob.git("pull").ok()).bytes < SIZE / 20);
        bob.has("a.bin", &content);
        bob.is_clean();
    }
}

fn a_cut_transfer_resumes(host: Host) {
    let scene = Scene::on(host, "");
    let Scene { alice, relay, .. } = &scene;
    let content = bytes(1, 40 << 20);
    alice.commit("a.bin", &content);
    alice.git("push -q --no-verify -u origin HEAD").ok();
    let bob = scene.person_with_pointers("bob");
    for mut command in [alice.sync("push --all"), bob.sync("fetch")] {
        // Each session loses what it has under way, and a very busy machine can pass for a long link.
        command.env("GIT_CONFIG_PARAMETERS", "'lfs-sync.sessions=1'");
        relay.cut_after(&[content.len() * 9 / 10]);
        let traffic = relay.during(|| _ = command.ok().says("connecting again"));
        assert_eq!(traffic.connections, 2);
        assert!(traffic.bytes < content.len() + (8 << 20), "{} bytes", traffic.bytes);
    }
    assert_eq!(bob.oids(), alice.oids());
    assert!(files(bob.work.join(".git/lfs/incomplete")).is_empty());
    assert!(files(scene.host.repo.join("lfs/host/partial")).is_empty());
}

#[test]
fn on_disk_a_cut_transfer_resumes_by_itself() {
    a_cut_transfer_resumes(Host::new());
}

#[test]
fn on_s3_a_cut_transfer_resumes_by_itself() {
    a_cut_transfer_resumes(Host::on_s3(""));
}

#[test]
fn a_corrupt_or_missing_base_or_a_corrupt_partial_file_costs_one_full_transfer() {
    let scene = Scene::new();
    let Scene { host, alice, relay, .. } = &scene;
    let mut content = bytes(1, 2 << 20);
    alice.commit("a.bin", &content);
    alice.sync_push();
    let bob = scene.person_with_pointers("bob");

    let damages: [fn(&Path); 2] = [|file| write(file, bytes(9, 2 << 20)), |file| fs::remove_file(file).unwrap()];
    for (seed, damage) in damages.into_iter().enumerate() {
        chmod(host.object_file(&content), 0o644);
        damage(&host.object_file(&content));
        content = edited(seed as u64, &content);
        alice.commit("a.bin", &content);
        assert!(relay.during(|| alice.sync_push()).bytes < content.len() * 11 / 10);
        host.download().has(&content);
    }

    bob.git("fetch -q").ok();
    write(bob.work.join(format!(".git/lfs/incomplete/{}.sync", oid(&content))), bytes(9, 1 << 20));
    bob.sync("fetch origin origin/main").ok();
    assert_eq!(bob.oids(), [oid(&content)].into());
}
