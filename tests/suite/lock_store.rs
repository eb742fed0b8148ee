//! File locks on disk.

use std::collections::BTreeMap;
use std::fs::File;

use proptest::prelude::*;

use crate::support::*;

fn wire(host: &Host, user: &str, role: &str) -> Wire {
    Wire::open(host.transfer("upload").env("LFS_HOST_USER", user).env("LFS_HOST_ROLE", role))
}

#[test]
fn a_lock_shows_its_owner_and_time_and_only_they_or_an_admin_remove_it() {
    let host = Host::new();
    let (mut alice, mut bob) = (wire(&host, "Alice A", "write"), wire(&host, "bob", "write"));
    let lock = alice.ask(&["lock", "path=art/a b.psd", "refname=main"]).is(201);
    let time: jiff::Timestamp = lock.argument("locked-at").unwrap().parse().unwrap();
    assert!(jiff::Timestamp::now().duration_since(time).as_secs().abs() < 600);
    assert_eq!(bob.ask(&["lock", "path=art/a b.psd", "refspec=refs/heads/other"]).is(409).arguments, lock.arguments);
    assert_eq!(alice.lock("art/a b.psd").is(409).arguments, lock.arguments);
    assert_eq!([alice.list(&[]).listed("owner"), bob.list(&[]).listed("owner")], [["ours"], ["theirs"]]);

    bob.ask(&[&format!("unlock {}", lock.id()), "force=true"]).is(403).says("locked by Alice A");
    assert_eq!(alice.unlock(&lock.id()).is(200).arguments, lock.arguments);
    alice.unlock(&lock.id()).is(404);
    let second = bob.lock("art/a b.psd").is(201).id();
    assert_ne!(second, lock.id());
    wire(&host, "carol", "admin").unlock(&second).is(200).says("ownername=bob");
}

#[test]
fn spellings_of_one_file_share_a_lock_and_the_first_is_shown() {
    let host = Host::new();
    let mut wire = host.upload();
    let id = wire.lock("Art/Caf\u{e9}.psd").is(201).id();
    for path in ["art/caf\u{e9}.PSD", "./Art//Caf\u{e9}.psd", "/Art/Cafe\u{301}.psd", "x/../ART/CAF\u{c9}.PSD"] {
        wire.lock(path).is(409).says("path=Art/Caf\u{e9}.psd");
        assert_eq!(wire.list(&[&format!("path={path}")]).listed("lock"), [id.as_str()]);
    }
    host.configure("[locks]\nignoreCase = false");
    let mut wire = host.upload();
    wire.lock("Art/Cafe\u{301}.psd").is(409);
    wire.lock("art/caf\u{e9}.psd").is(201);
    host.configure("");
    assert_eq!(host.upload().list(&["path=ART/caf\u{e9}.psd"]).listed("lock").len(), 2);
}

#[test]
fn pages_hold_each_lock_once_even_if_the_cursors_lock_goes() {
    let host = Host::with("[storage]\nfsync = false");
    let mut wire = host.upload();
    let paths: Vec<_> = (0..1100).map(|n| format!("{n:04}")).collect();
    paths.iter().for_each(|path| drop(wire.lock(path).is(201)));
    assert_eq!(wire.paths(7), paths);
    assert_eq!(wire.paths(usize::MAX), paths);
    let first = wire.list(&[]).is(200);
    assert_eq!(first.listed("lock").len(), 1000);
    let cursor = first.argument("next-cursor").unwrap();
    assert_eq!(wire.list(&[&format!("id={cursor}")]).listed("lock"), [cursor.as_str()]);
    wire.unlock(&cursor).is(200);
    let rest = wire.list(&[&format!("cursor={cursor}")]).is(200);
    assert_eq!((rest.listed("lock").len(), rest.argument("next-cursor")), (99, None));
}

#[test]
fn eight_processes_racing_for_a_hundred_locks_get_one_201_for_each() {
    let host = Host::new();
    let won = in_parallel(8, |racer| {
        let mut wire = host.upload_as(&format!("user{racer}"));
        let replies: Vec<_> = (0..100).map(|n| wire.lock(&format!("{n:03}"))).collect();
        assert!(replies.iter().all(|reply| [201, 409].contains(&reply.status)));
        replies.into_iter().filter(|reply| reply.status == 201).map(|reply| reply.id()).collect::<Vec<_>>()
    });
    let mut won = won.concat();
    won.sort();
    assert_eq!(won.len(), 100);
    assert_eq!(host.download().list(&[]).listed("lock"), won);
}

#[test]
fn a_writer_gives_up_on_a_held_flock_while_readers_go_on() {
    let host = Host::new();
    let mut wire = host.upload();
    wire.lock("a").is(201);
    let flock = File::open(host.repo.join("lfs/host/flock")).unwrap();
    flock.lock().unwrap();
    wire.lock("b").is(503).says("10 seconds").says("try again");
    assert_eq!(wire.paths(10), ["a"]);
    flock.unlock().unwrap();
    wire.lock("b").is(201);
}

#[test]
fn a_damaged_lock_file_is_an_error_that_names_it() {
    let host = Host::new();
    let mut wire = host.upload();
    let id = wire.lock("a").is(201).id();
    let name = format!("lfs/host/locks/{}.json", &id[..2]);
    let good = read(host.repo.join(&name));
    for damaged in
        ["", &good[..good.len() / 2], "{}", &good.replace(&id, "00"), &good.replace("\"owner\":\"", "\"owner\":\"\\n")]
    {
        write(host.repo.join(&name), damaged);
        for reply in [wire.list(&[]), wire.list(&["path=a"]), wire.lock("a"), wire.unlock(&id)] {
            reply.is(500).says(&name).lacks(host.home.to_str().unwrap());
        }
        assert_eq!(read(host.repo.join(&name)), damaged);
    }
}

fn foreign_lock(host: &Host, path: &str) {
    write(host.repo.join("lfs/locks").join(oid(format!("v1:{path}").as_bytes())), format!("v1:1700000000:{path}"));
}

#[test]
fn another_servers_locks_hold_at_once_and_move_at_the_first_write() {
    for first_write in [|wire: &mut Wire| wire.put(b"x").is(200), |wire: &mut Wire| wire.lock("A:1.bin").is(409)] {
        let host = Host::new();
        foreign_lock(&host, "a:1.bin");
        foreign_lock(&host, "b.bin");
        write(host.repo.join("lfs/locks/abc.lock"), "half");
        let before = host.download().list(&[]).is(200);
        assert_eq!(before.listed("ownername"), [account(), account()]);
        assert_eq!(before.listed("locked-at"), ["2023-11-14T22:13:20Z"; 2]);
        assert_eq!(host.download().paths(1), ["a:1.bin", "b.bin"]);
        assert!(!host.repo.join("lfs/host").exists());

        first_write(&mut host.upload_as("bob"));
        assert!(!host.repo.join("lfs/locks").exists());
        assert_eq!(host.download().list(&[]).lines(), before.lines());
        host.upload().unlock(&before.listed("lock")[0]).is(200);
        assert_eq!(host.download().paths(10).len(), 1);
    }
}

#[test]
fn a_damaged_lock_of_another_server_is_named_and_kept() {
    let host = Host::new();
    write(host.repo.join("lfs/locks/abcd"), "v2:what");
    host.upload().lock("x").is(500).says("lfs/locks/abcd");
    host.download().list(&[]).is(500).says("lfs/locks/abcd");
    host.upload().put(b"x").is(200);
    assert_eq!(read(host.repo.join("lfs/locks/abcd")), "v2:what");
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn the_lock_store_agrees_with_a_map(
        steps in prop::collection::vec((0..3_usize, any::<bool>(), "(\\./|/)?[abAB]{1,2}(//?[cC])?", 1..5_usize), 1..80)
    ) {
        let host = Host::with("[storage]\nfsync = false");
        let mut wires = [wire(&host, "0", "write"), wire(&host, "1", "write"), wire(&host, "2", "admin")];
        // From the folded path to the id, the owner and the spelling.
        let mut model: BTreeMap<String, (String, usize, String)> = BTreeMap::new();
        for (user, is_lock, path, page) in steps {
            let clean = path.trim_start_matches(['.', '/']).replace("//", "/");
            let (wire, key) = (&mut wires[user], clean.to_lowercase());
            match (is_lock, model.get(&key).cloned()) {
                (true, None) => drop(model.insert(key, (wire.lock(&path).is(201).id(), user, clean))),
                (true, Some((id, ..))) => prop_assert_eq!(wire.lock(&path).is(409).id(), id),
                (false, None) => assert!(wire.list(&[&format!("path={path}")]).is(200).lines().is_empty()),
                (false, Some((id, owner, _))) if owner == user || user == 2 => {
                    wire.unlock(&id).is(200);
                    model.remove(&key);
                }
                (false, Some((id, ..))) => drop(wire.unlock(&id).is(403)),
            }
            let mut expected: Vec<_> = model.values().map(|(.., path)| path.clone()).collect();
            expected.sort();
            prop_assert_eq!(wire.paths(page), expected);
        }
    }
}
