//! What only the disk has of file locks: the flock, and other servers' files.

use std::fs::File;

use crate::support::*;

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

fn foreign_lock(host: &Host, path: &str) {
    write(host.repo.join("lfs/locks").join(oid(format!("v1:{path}").as_bytes())), format!("v1:1700000000:{path}"));
}

#[test]
fn another_servers_locks_hold_at_once_and_move_at_the_first_write() {
    for first_write in [|wire: &mut Wire| wire.put(b"x").is(200), |wire: &mut Wire| wire.lock("A:1.bin").is(409)] {
        let host = Host::new();
        foreign_lock(&host, "a:1.bin");
        foreign_lock(&host, "b.bin");
        foreign_lock(&host, "../no file");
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
