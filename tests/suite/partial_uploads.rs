//! What the server keeps of an upload that broke off, for whom, and for how long.

use std::fs::{self, File};
use std::path::PathBuf;

use crate::support::*;

const MIB: usize = 1 << 20;

impl Host {
    pub fn partial_uploads(&self) -> Vec<PathBuf> {
        files(self.repo.join("lfs/host/partial"))
    }
}

/// Sends the start of a resumable upload, and leaves the request open.
fn begin(host: &Host, object: &[u8], count: usize) -> Wire {
    let mut wire = host.upload();
    wire.send(put_request(object, &["offset=0"], &object[..count]).strip_suffix(FLUSH).unwrap());
    wire
}

fn age(host: &Host, time: &str) {
    host.command("touch").args(["-d", time]).args(host.partial_uploads()).ok();
}

#[test]
fn a_cut_upload_is_no_object_and_resumes_within_a_mebibyte_of_the_cut() {
    for host in both_stores("") {
        let (object, cut) = (bytes(1, 12 * MIB), 10 * MIB + 12_345);
        begin(&host, &object, cut).end().says("broken framing");
        host.download().get(&object).is(404);
        let mut wire = host.upload();
        wire.verify(&object).is(404);
        wire.list_chunks(&object).is(404);
        wire.batch(&[], &[&object]).is(200).says("upload").lacks("offset");
        let offset = wire.resume_offset(&object).unwrap();
        assert!((cut - MIB..=cut).contains(&offset), "{offset}");
        wire.put_from(&object, offset, &object[offset..]).is(200);
        host.download().has(&object);
        assert_eq!((host.partial_uploads().len(), host.unfinished()), (0, 0));
    }
}

#[test]
fn an_offset_may_be_earlier_but_not_later_and_wrong_bytes_are_discarded() {
    for host in both_stores("") {
        let (mut wire, object) = (host.upload(), bytes(1, 1000));
        wire.put_from(&object, 1, &object[1..]).is(409).says("has 0 bytes");
        wire.put_from(&object, 0, &object[..500]).is(422);
        wire.put_from(&object, 501, &object[501..]).is(409).says("has 500 bytes");
        wire.put_from(&object, 500, &object[..500]).is(422).says("another hash");
        assert!(host.partial_uploads().is_empty() && host.stored("objects").is_empty());
        wire.put_from(&object, 0, &object[..500]).is(422);
        wire.put_from(&object, 200, &object[200..]).is(200);
        host.download().has(&object);
    }
}

#[test]
fn a_partial_upload_belongs_to_one_user_and_one_repository() {
    for host in both_stores("") {
        let object = bytes(1, 1000);
        host.upload_as("alice").put_from(&object, 0, &object[..500]).is(422);
        let other = host.init("repos/other.git", &[]);
        let elsewhere = Wire::open(host.transfer_at(other, "upload").env("LFS_HOST_USER", "alice"));
        for mut wire in [host.upload_as("bob"), elsewhere] {
            assert_eq!(wire.resume_offset(&object).unwrap(), 0);
            wire.put_from(&object, 500, &object[500..]).is(409);
            wire.put_from(&object, 0, &[0; 1000]).is(422);
        }
        host.upload_as("alice").put_from(&object, 500, &object[500..]).is(200);
    }
}

#[test]
fn a_user_who_may_only_read_cannot_make_a_partial_upload() {
    for host in both_stores("") {
        host.configure("[user \"alice\"]\n[repo \"*\"]\nread = alice");
        let mut wire = Wire::open(host.transfer("download").env("LFS_HOST_USER", "alice"));
        wire.put_from(b"object", 0, b"obj").is(403);
        host.upload_as("alice").put_from(b"object", 0, b"obj").is(403).says("not write");
        assert!(host.partial_uploads().is_empty());
    }
}

#[test]
fn two_uploads_of_one_object_at_once_do_not_harm_each_other() {
    for (host, is_right) in Vec::from_iter(both_stores("")).iter().flat_map(|host| [(host, true), (host, false)]) {
        let object = bytes(is_right.into(), 3 * MIB);
        let mut first = begin(host, &object, 2 * MIB);
        let mut second = host.upload();
        wait_until("the start has arrived", || second.resume_offset(&object).unwrap() >= MIB);
        second.put_from(&object, MIB, &object[MIB..]).is(200);
        let rest = if is_right { &object[2 * MIB..] } else { &object[..MIB] };
        first.exchange(&[&packets(rest), FLUSH].concat()).unwrap().is(if is_right { 200 } else { 422 });
        host.download().has(&object);
        assert!(host.partial_uploads().is_empty());
    }
}

#[test]
fn partial_uploads_stay_out_of_the_space_that_min_free_reserves() {
    let object = bytes(1, 1000);
    for (ref host, status) in both_stores("").zip([507, 422]) {
        host.configure("[storage]\nminFree = 1000000g");
        host.upload().put_from(&object, 0, &object[..500]).is(status);
        assert_eq!(host.partial_uploads().iter().map(|file| fs::metadata(file).unwrap().len()).sum::<u64>(), 0);
        // S3 needs no room on the host's disk for the object itself.
        host.upload().put_from(&object, 0, &object).is(if host.prefix.is_some() { 200 } else { 507 });
    }
}

#[test]
fn a_partial_upload_that_is_in_use_is_not_copied_into_the_space_that_min_free_reserves() {
    for host in both_stores("") {
        let object = bytes(1, 1000);
        host.upload().put_from(&object, 0, &object[..999]).is(422);
        let in_use = File::options().write(true).open(&host.partial_uploads()[0]).unwrap();
        in_use.set_len(1000).and_then(|()| in_use.lock()).unwrap();
        host.configure("[storage]\nminFree = 1000000g");
        host.upload().put_from(&object, 1000, b"").is(507).says("storage.minFree");
    }
}

#[test]
fn after_a_day_a_partial_upload_is_removed_by_gc_or_by_the_next_upload() {
    for host in both_stores("") {
        let by_gc = || drop(host.admin("gc game").ok());
        let by_upload = || drop(host.upload().put_from(b"other", 0, b"other").is(200));
        for remove in [&by_gc as &dyn Fn(), &by_upload] {
            host.upload().put_from(b"object", 0, b"obj").is(422);
            age(&host, "23 hours ago");
            remove();
            assert_eq!(host.upload().resume_offset(b"object").unwrap(), 3);
            age(&host, "25 hours ago");
            assert_eq!(host.upload().resume_offset(b"object").unwrap(), 0);
            assert_eq!(host.partial_uploads().len(), 1);
            remove();
            assert!(host.partial_uploads().is_empty());
        }
    }
}

#[test]
fn with_s3_a_partial_upload_outlasts_fsck_gc_and_migrate_and_does_not_disturb_them() {
    let host = Host::with("");
    host.upload().put(b"kept").is(200);
    host.point_to("main", &[b"kept"]);
    let upkeep = |host: &Host| {
        host.admin("fsck game").ok();
        host.admin("gc game").ok();
        assert_eq!(host.stored("objects").len(), 1);
    };
    host.upload().put_from(b"object", 0, b"ob").is(422);
    upkeep(&host);
    let host = host.moved_to(Host::on_s3("").prefix.as_deref(), "");
    host.admin("migrate --to s3 game").ok();
    host.upload().put_from(b"object", 2, b"je").is(422);
    upkeep(&host);
    assert!(host.stored("host/partial").is_empty());
    let host = host.moved_to(None, "[storage]\ncredentialsFile = ~/credentials");
    host.admin("migrate --to disk game").ok();
    host.upload().put_from(b"object", 4, b"ct").is(200);
    host.download().has(b"object");
}
