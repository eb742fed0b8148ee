//! What earlier releases stored. Neither these tests nor their fixtures may change.

use crate::support::*;

fn format_1_is_whole(host: &Host) {
    let transfer = |user, operation| Wire::open(host.transfer(operation).env("LFS_HOST_USER", user));
    let mut reader = transfer("anyone", "download");
    reader.has(b"");
    reader.has(b"art");
    let locks = reader.list(&[]).is(200);
    assert_eq!(locks.listed("path"), ["Art/Caf\u{e9}.psd", "b.bin", "Stra\u{df}e 1.bin"]);
    assert_eq!(locks.listed("ownername"), ["alice", "alice", "bob"]);
    assert_eq!(locks.listed("locked-at")[0], "2026-12-20T02:54:42Z");

    let mut bob = transfer("bob", "upload");
    assert_eq!(bob.lock("ART/CAFE\u{301}.psd").is(409).id(), "28e1b462a2bd48c0e33edc188e80df27");
    bob.lock("strasse 1.bin").is(409);
    bob.unlock("87613bc9c6301ce362aeb2b9d8d10bd8").is(403);
    bob.unlock("9f9bec9db654cfb802bca87935c50b31").is(200);
    bob.put(b"new").is(200);
    transfer("carol", "upload").lock("x").is(403).says("only to refs/heads/contrib");
    host.admin("gc --restore game").ok();
    reader.has(b"trashed");
    assert_eq!(host.report("fsck")["objects"], 4);
    host.admin("authorized-keys").ok().says("--user alice");
}

#[test]
fn format_1_opens_on_disk() {
    let host = Host::new();
    write(host.config_file(), read(project("tests/fixtures/format-1/config")));
    host.command("cp").arg("-r").arg(project("tests/fixtures/format-1/lfs")).arg(&host.repo).ok();
    format_1_is_whole(&host);
}

#[test]
fn format_1_opens_in_s3() {
    let fixture = project("tests/fixtures/format-1");
    let host = Host::on_s3(&read(fixture.join("config")));
    host.plant("host/state.json", read(fixture.join("state.json")).as_bytes());
    for file in
        ["objects", "host/locks", "host/trash"].iter().flat_map(|folder| files(fixture.join("lfs").join(folder)))
    {
        host.plant(file.strip_prefix(fixture.join("lfs")).unwrap().to_str().unwrap(), read(&file).as_bytes());
    }
    format_1_is_whole(&host);
    host.plant("host/state.json", br#"{"format":2}"#);
    host.upload_as("bob").put(b"x").is(500).says("format 2");
}

#[test]
fn backup_format_1_restores_and_takes_new_snapshots() {
    let host = Host::with("");
    host.command("cp").arg("-r").arg(project("tests/fixtures/backup-format-1")).arg(host.backup_dir()).ok();
    host.sh("rm -r repos/*").ok();
    host.with_backup("backup DIR --verify").ok().says("checked 2 snapshots and 3 objects, 0 faults");
    host.with_backup("restore DIR").ok();
    let download = |repo| Wire::open(host.transfer_at(repo, "download").env("LFS_HOST_USER", "bob"));
    download("tools").has(b"tool");
    let mut game = download("game");
    game.has(b"second");
    game.get(b"first").says("expired");
    assert_eq!(game.list(&[]).listed("lock"), ["80dd2cbc6e4d24564714a604ddbf6def"]);
    host.git("show main:hero.psd").ok().says(&oid(b"second"));
    host.admin("access bob art/game").ok().says("read");
    host.admin("tokens list").ok().says("ci");
    read(host.config_file().with_added_extension("removed")).says("carol");
    read(host.repo.join("hooks/pre-receive")).says("hook pre-receive");

    host.with_backup("restore DIR art/old --snapshot 20261224T220804Z").ok();
    download("art/old").has(b"first");
    host.with_backup("backup DIR").ok().says("art/game: 1 object, 0 new");
    host.with_backup("backup DIR --verify").ok();
}
