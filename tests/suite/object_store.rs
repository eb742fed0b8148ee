//! Objects on disk: checked, whole or absent, and with git's modes.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::*;

#[test]
fn an_object_lies_where_git_lfs_keeps_it_and_is_not_asked_for_again() {
    let host = Host::new();
    let mut wire = host.upload();
    wire.put(b"art").is(200);
    wire.put(b"art").is(200);
    assert_eq!(host.objects(), [host.object_file(b"art")]);
    assert_eq!(read(host.object_file(b"art")), "art");
    assert_eq!(wire.batch(&[], &[b"art", b"new"]).is(200).actions(), ["noop", "upload"]);
    assert_eq!(read(host.repo.join("lfs/host/format")), "1\n");
}

#[test]
fn too_little_room_gets_507_at_batch_and_at_put() {
    let host = Host::new();
    host.upload().put(b"old").is(200);
    let huge = |bytes| format!("{} {}", oid(bytes), i64::MAX);
    host.upload().batch_lines(&[], &[huge(b"a"), huge(b"b"), huge(b"c")]).is(507);
    host.configure("[storage]\nminFree = 1000000t");
    let mut wire = host.upload();
    wire.batch(&[], &[b"new"]).is(507).says("storage.minFree");
    wire.put(b"new").is(507);
    assert_eq!(wire.batch(&[], &[b"old"]).is(200).actions(), ["noop"]);
}

#[test]
fn what_a_killed_upload_leaves_is_invisible_and_goes_only_after_its_writer() {
    let host = Host::new();
    let object = bytes(1, 4 << 20);
    let mut doomed = host.upload();
    doomed.send(&[put_head(&oid(&object), object.len()), packets(&object[..2 << 20])].concat());
    wait_until("half is written", || {
        host.uploads().iter().any(|file| file.metadata().is_ok_and(|m| m.len() > 1 << 20))
    });
    host.upload().put(b"meanwhile").is(200);
    assert_eq!(host.uploads().len(), 1);

    doomed.child.kill().unwrap();
    drop(doomed);
    host.download().get(&object).is(404);
    assert_eq!(host.uploads().len(), 1);
    host.upload().put(&object).is(200);
    assert_eq!((host.objects().len(), host.uploads().len()), (2, 0));
}

#[test]
fn readers_write_nothing() {
    let host = Host::new();
    write(host.object_file(b"from another server"), "from another server");
    let before = tree(&host.repo);
    let mut wire = host.download();
    wire.batch(&[], &[b"from another server"]).is(200);
    wire.has(b"from another server");
    wire.list(&[]).is(200);
    assert_eq!(tree(&host.repo), before);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let host = Host::new();
    write(host.repo.join("lfs/host/format"), "2\n");
    let before = tree(&host.repo);
    let mut wire = host.upload();
    for reply in [wire.batch(&[], &[b"x"]), wire.put(b"x"), wire.lock("x"), wire.list(&[]), host.download().get(b"x")] {
        reply.is(500).says("format 2").says("upgrade");
    }
    assert_eq!(tree(&host.repo), before);
}

#[test]
fn modes_are_those_that_git_gives_its_own_files() {
    let host = Host::new();
    let settings = ["", "false", "umask", "true", "group", "1", "all", "2", "0", "0640", "0660", "0777"];
    for (index, (umask, shared)) in ["077", "022"].iter().flat_map(|umask| settings.map(|s| (umask, s))).enumerate() {
        let repo = host.init(&format!("{index}.git"), &[]);
        let under_umask = |line: &str| host.sh(&format!("umask {umask}; cd {index}.git; {line}"));
        if !shared.is_empty() {
            under_umask(&format!("git config core.sharedRepository {shared}")).ok();
        }
        under_umask("git update-ref refs/new/ref $(git hash-object -w HEAD)").ok();
        let mut wire = Wire::open(&mut under_umask("exec git-lfs-transfer . upload"));
        wire.put(b"x").is(200);
        wire.lock("x").is(201);
        let mode = |path: &std::path::Path| format!("{:o}", fs::metadata(path).unwrap().mode());
        for path in tree(repo.join("lfs")).into_iter().chain([repo.join("lfs")]) {
            let model = repo.join(if path.is_dir() { "refs/new" } else { "refs/new/ref" });
            assert_eq!(mode(&path), mode(&model), "{} with umask {umask} and {shared:?}", path.display());
        }
    }
}

#[test]
fn sharing_is_also_read_from_the_accounts_git_configuration_and_its_includes() {
    let host = Host::new();
    write(host.home.join(".gitconfig"), "[include]\npath = more\n");
    write(host.home.join("more"), "[CORE]\nSharedRepository\n");
    Wire::open(&mut host.sh("umask 077; exec git-lfs-transfer repos/game upload")).put(b"x").is(200);
    assert_eq!(fs::metadata(host.object_file(b"x")).unwrap().mode() & 0o777, 0o660);
}

#[test]
fn a_store_behind_a_dangling_link_is_an_error_and_never_an_empty_store() {
    let fan_out = format!("lfs/{}", &object_path(b"x")[.."objects/aa".len()]);
    for link in ["lfs", "lfs/objects", &fan_out, "lfs/host", "lfs/host/locks"] {
        let host = Host::with("");
        host.sh(&format!(
            "mkdir -p disk/data $(dirname repos/game.git/{link}); ln -s ~/disk/data repos/game.git/{link}"
        ))
        .ok();
        let (mut earlier_up, mut earlier_down) = (host.upload(), host.download());
        earlier_up.put(b"x").is(200);
        earlier_up.lock("a").is(201);
        earlier_down.has(b"x");

        host.sh("mv disk unmounted").ok();
        for (mut up, mut down) in [(earlier_up, earlier_down), (host.upload(), host.download())] {
            let mut replies = Vec::new();
            if !link.starts_with("lfs/objects") {
                replies.extend([down.list(&[]), down.list(&["path=a"]), up.lock("a")]);
            }
            if !link.starts_with("lfs/host") {
                replies.extend([down.get(b"x"), down.batch(&[], &[b"x"]), up.batch(&[], &[b"x"]), up.put(b"x")]);
            }
            for reply in replies {
                reply.is(500).says(&format!("{link} is a link whose target is missing"));
            }
        }
        for command in ["status", "fsck", "doctor"] {
            host.admin(&format!("{command} game")).fails().says("is a link whose target is missing");
        }
        host.sh("mv unmounted disk").ok();
        assert_eq!(host.download().paths(9), ["a"]);
    }
}
