//! What every store must do. Each of these runs once on disk and once in Ceph.

use std::collections::BTreeMap;

use proptest::prelude::*;
use serde_json::json;

use crate::support::*;

/// Makes a host with this text in its configuration.
type NewHost = fn(&str) -> Host;

macro_rules! on_both_stores {
    ($($name:ident,)*) => {
        mod disk {
            $(#[test] fn $name() { super::$name(super::Host::with) })*
        }
        mod s3 {
            $(#[test] fn $name() { super::$name(super::Host::on_s3) })*
        }
    };
}

on_both_stores! {
    wrong_bytes_leave_nothing_and_harm_nothing,
    a_stored_object_of_the_wrong_size_is_asked_for_again_and_replaced,
    writers_of_one_object_at_once_all_succeed,
    an_object_too_large_gets_413_at_batch_and_at_put,
    a_lock_shows_its_owner_and_time_and_only_they_or_an_admin_remove_it,
    spellings_of_one_file_share_a_lock_and_the_first_is_shown,
    a_backslash_separates_like_a_slash_and_locks_stored_with_one_keep_working,
    pages_hold_each_lock_once_even_if_the_cursors_lock_goes,
    eight_processes_racing_for_a_hundred_locks_get_one_201_for_each,
    a_damaged_lock_file_is_an_error_that_names_it,
    the_lock_store_agrees_with_a_map,
    fsck_finds_damage_and_holes_and_a_repair_makes_room_for_the_good_bytes,
    gc_spares_what_is_named_or_claimed_and_its_trash_comes_back_or_goes,
    the_hook_asks_this_store_about_objects_and_locks,
    http_serves_whole_objects_and_ranges,
}

fn wire(host: &Host, user: &str, role: &str) -> Wire {
    Wire::open(host.transfer("upload").env("LFS_HOST_USER", user).env("LFS_HOST_ROLE", role))
}

fn wrong_bytes_leave_nothing_and_harm_nothing(new: NewHost) {
    let host = new("");
    let mut wire = host.upload();
    let object = bytes(1, 9 << 20);
    wire.put(&object).is(200);
    for oid in [oid(&object), oid(b"another")] {
        wire.put_as(&oid, object.len(), &bytes(2, object.len())).is(422).says("hash");
        wire.put_as(&oid, object.len() + 1, &object).is(422).says("size");
        wire.put_as(&oid, object.len() - 1, &object).is(422).says("size");
    }
    assert_eq!((host.stored("objects").len(), host.unfinished()), (1, 0));
    host.download().has(&object);
}

fn a_stored_object_of_the_wrong_size_is_asked_for_again_and_replaced(new: NewHost) {
    let host = new("");
    host.plant(&object_path(b"whole"), b"who");
    let mut wire = host.upload();
    assert_eq!(wire.batch(&[], &[b"whole"]).is(200).actions(), ["upload"]);
    wire.verify(b"whole").is(422).says("size 3");
    host.download().ask(&[&format!("get-object {}", oid(b"whole")), "size=5"]).is(422);
    wire.put(b"whole").is(200);
    host.download().has(b"whole");
}

fn writers_of_one_object_at_once_all_succeed(new: NewHost) {
    let host = new("");
    let object = bytes(1, 4 << 20);
    in_parallel(8, |_| host.upload().put(&object).is(200));
    assert_eq!((host.stored("objects").len(), host.unfinished()), (1, 0));
    host.download().has(&object);
}

fn an_object_too_large_gets_413_at_batch_and_at_put(new: NewHost) {
    let host = new("[storage]\nmaxObjectSize = 1k");
    let mut wire = host.upload();
    wire.batch(&[], &[b"small", &[0; 1025]]).is(413).says("storage.maxObjectSize is 1024");
    wire.put(&[0; 1025]).is(413);
    wire.put(&[0; 1024]).is(200);
}

fn a_lock_shows_its_owner_and_time_and_only_they_or_an_admin_remove_it(new: NewHost) {
    let host = new("");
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

fn spellings_of_one_file_share_a_lock_and_the_first_is_shown(new: NewHost) {
    let host = new("");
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

/// Stores a lock as format 1 has it, with its path as it is, and returns its id.
fn plant_lock(host: &Host, path: &str, owner: &str) -> String {
    let id = oid(path.to_lowercase().as_bytes())[..32].to_owned();
    let locks = json!([{"id": id, "path": path, "owner": owner, "locked_at": "2026-01-02T03:04:05Z"}]);
    host.plant(&format!("host/locks/{}.json", &id[..2]), locks.to_string().as_bytes());
    id
}

fn a_backslash_separates_like_a_slash_and_locks_stored_with_one_keep_working(new: NewHost) {
    let host = new("");
    let (mut alice, mut bob) = (host.upload_as("alice"), host.upload_as("bob"));
    let id = alice.lock(r".\Content\Hero.bin").is(201).says("path=Content/Hero.bin").id();
    for path in ["Content/Hero.bin", r"content\\hero.bin"] {
        assert_eq!(bob.lock(path).is(409).id(), id);
        assert_eq!(bob.list(&[&format!("path={path}")]).listed("lock"), [id.as_str()]);
    }
    alice.unlock(&id).is(200);

    for stored in [r"Art\Hero.bin", r"Art/Maps\One/a.bin", r"1\2/3\4\5/6", r"1\2/3\4\5/6/7/8\9/10"] {
        let id = plant_lock(&host, stored, "alice");
        for path in [stored.to_owned(), stored.replace('\\', "/"), stored.replace('/', "\\")] {
            assert_eq!(bob.lock(&path).is(409).id(), id);
            assert_eq!(bob.list(&[&format!("path={path}")]).listed("path"), [stored]);
        }
        alice.unlock(&id).is(200);
        let id = bob.lock(stored).is(201).id();
        bob.unlock(&id).is(200);
    }

    let twins = [("a/b", "alice"), (r"a\b", "bob")].map(|(path, owner)| (path, plant_lock(&host, path, owner)));
    for (path, id) in twins {
        assert_eq!(bob.list(&[&format!("path={path}")]).listed("lock"), [id]);
    }
}

fn pages_hold_each_lock_once_even_if_the_cursors_lock_goes(new: NewHost) {
    let host = new("[storage]\nfsync = false");
    let mut wire = host.upload();
    let paths: Vec<_> = (0..1100).map(|n| format!("{n:04}")).collect();
    paths.iter().for_each(|path| drop(wire.lock(path).is(201)));
    assert_eq!(wire.paths(97), paths);
    assert_eq!(wire.paths(usize::MAX), paths);
    let first = wire.list(&[]).is(200);
    assert_eq!(first.listed("lock").len(), 1000);
    let cursor = first.argument("next-cursor").unwrap();
    assert_eq!(wire.list(&[&format!("id={cursor}")]).listed("lock"), [cursor.as_str()]);
    wire.unlock(&cursor).is(200);
    let rest = wire.list(&[&format!("cursor={cursor}")]).is(200);
    assert_eq!((rest.listed("lock").len(), rest.argument("next-cursor")), (99, None));
}

fn eight_processes_racing_for_a_hundred_locks_get_one_201_for_each(new: NewHost) {
    let host = new("");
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

fn a_damaged_lock_file_is_an_error_that_names_it(new: NewHost) {
    let host = new("");
    let mut wire = host.upload();
    let id = wire.lock("a").is(201).id();
    let name = format!("host/locks/{}.json", &id[..2]);
    let good = host.fetch(&name);
    for damaged in
        ["", &good[..good.len() / 2], "{}", &good.replace(&id, "00"), &good.replace("\"owner\":\"", "\"owner\":\"\\n")]
    {
        host.plant(&name, damaged.as_bytes());
        for reply in [wire.list(&[]), wire.list(&["path=a"]), wire.lock("a"), wire.unlock(&id)] {
            reply.is(500).says(&name).lacks(host.home.to_str().unwrap());
        }
        assert_eq!(host.fetch(&name), damaged);
    }
}

fn the_lock_store_agrees_with_a_map(new: NewHost) {
    let step = (0..3_usize, any::<bool>(), "(\\./|/)?[abAB]{1,2}(//?[cC])?", 2..9_usize);
    proptest!(seeded(8), |(steps in prop::collection::vec(step, 1..60))| {
        let host = new("[storage]\nfsync = false");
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
    });
}

fn fsck_finds_damage_and_holes_and_a_repair_makes_room_for_the_good_bytes(new: NewHost) {
    let host = new("");
    host.upload().put(b"good").is(200);
    host.plant(&object_path(b"flipped"), b"flipqed");
    host.point_to("main", &[b"good", b"flipped", b"absent"]);
    let found = host.admin("fsck --json game").fails().json();
    assert_eq!((&found[0]["damaged"], &found[0]["missing"][0]["path"]), (&json!([oid(b"flipped")]), &json!("2.bin")));
    host.admin("fsck --repair game").fails().says("moved aside");
    assert_eq!(host.report("status")["damaged"], json!({"objects": 1, "bytes": 7}));
    let mut wire = host.upload();
    assert_eq!(wire.batch(&[], &[b"good", b"flipped"]).actions(), ["noop", "upload"]);
    wire.put(b"flipped").is(200);
    wire.put(b"absent").is(200);
    assert_eq!(host.report("fsck")["objects"], 3);
}

fn gc_spares_what_is_named_or_claimed_and_its_trash_comes_back_or_goes(new: NewHost) {
    let host = new("");
    let mut wire = host.upload();
    for object in [&b"named"[..], b"claimed", b"junk"] {
        wire.put(object).is(200);
    }
    host.point_to("main", &[b"named"]);
    assert_eq!(host.report("gc")["trashed"]["objects"], 0);
    std::thread::sleep(std::time::Duration::from_secs(11));
    assert_eq!(wire.batch(&[], &[b"claimed"]).actions(), ["noop"]);
    assert_eq!(host.report("gc --grace 10s")["trashed"]["oids"], json!([oid(b"junk")]));
    host.download().get(b"junk").is(404);
    host.admin("gc --restore game").ok();
    host.download().has(b"junk");
    assert_eq!(host.report("gc --grace 0s")["trashed"]["objects"], 2);
    assert_eq!(host.report("gc --grace 0s")["deleted"]["objects"], 2);
    assert_eq!(
        (host.stored("objects").len(), host.stored("host/trash").len(), host.stored("host/claims").len()),
        (1, 0, 0)
    );
    assert!(host.report("status")["operation"].is_null());
}

fn the_hook_asks_this_store_about_objects_and_locks(new: NewHost) {
    let host = new("");
    host.admin("hook install game").ok();
    host.import(&host.init("work.git", &[]), &history("main", [vec![("a".into(), pointer(b"x"))]]));
    let push = || host.sh("git -C work.git push ~/repos/game.git main");
    let mut bob = host.upload_as("bob");
    let id = bob.lock("a").is(201).id();
    push().fails().says("locked by bob").says("which the server lacks");
    bob.unlock(&id).is(200);
    bob.put(b"x").is(200);
    push().ok();
    host.admin("doctor --sshd-config").arg(host.sshd_config("")).ok().says("ok    repository game");
}

fn http_serves_whole_objects_and_ranges(new: NewHost) {
    let host = new("");
    let _server = host.serve("");
    let api = host.api("alice", "upload");
    for object in [Vec::new(), bytes(1, 8 << 20), bytes(2, (16 << 20) + 1)] {
        api.upload(&object);
        api.has(&object);
    }
    let part = api.send("GET", &format!("/objects/{}", oid(&bytes(1, 8 << 20))), &["Range: bytes=5-9"], b"").is(206);
    assert_eq!((part.header("content-range"), &part.body[..]), (Some("bytes 5-9/8388608"), &bytes(1, 8 << 20)[5..10]));
    assert_eq!(api.batch("download", &[b"absent"]).is(200).json()["objects"][0]["error"]["code"], 404);
}
