//! What must hold of our own parsers for any input. `contrib/soak` drives these with libFuzzer, and the
//! tests with seeded mutations of the same examples. No ordinary build has this module.

#![allow(clippy::unwrap_used, reason = "a panic is how a finding shows")]

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use crate::access::Caller;
use crate::config::{self, Config, Role};
use crate::object::Direction;
use crate::protocol::payload::{self, Encoding};
use crate::protocol::{Base, Compressor, Signature};
use crate::repo::{RepoName, Root, pointer};
use crate::service::Session;
use crate::ssh::command::Command;
use crate::store::{LockPath, disk, shard};
use crate::{ssh, text};

pub struct Target {
    pub name: &'static str,
    pub check: fn(&[u8]),
    pub examples: &'static [&'static str],
}

pub const TARGETS: [Target; 9] = [
    Target {
        name: "requests",
        check: requests,
        examples: &[
            "000eversion 1\n00000009lock\n000bpath=a\n0000000elist-lock\n000climit=1\n000ecursor=00\n0000000eunlock ab\n00000009quit\n0000",
            "000abatch\n000erefname=a\n00010047e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855 0\n0000",
            "0050put-object 2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881\n000bsize=1\n00010005x0000",
            "0050put-object 2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881\n000bsize=1\n00010005x0000\
             0051list-chunks 2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881\n0000\
             0050put-object 769a4e6d0003189c7e96c5d9b7e810a0d11c3a12832527ec94b0f86d277f51ca\n000bsize=2\n\
             0015compression=zstd\n0012delta=fastcdc\n\
             004abase=2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881\n\
             0001001c\x00\x00\x00\x00\x13\x01\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01y0000",
            "0050put-object 769a4e6d0003189c7e96c5d9b7e810a0d11c3a12832527ec94b0f86d277f51ca\n000bsize=2\n\
             000doffset=0\n00010005x0000\
             000abatch\n0010resume=true\n00010047769a4e6d0003189c7e96c5d9b7e810a0d11c3a12832527ec94b0f86d277f51ca 2\n0000\
             0050put-object 769a4e6d0003189c7e96c5d9b7e810a0d11c3a12832527ec94b0f86d277f51ca\n000bsize=2\n\
             000doffset=1\n00010005y0000",
            "0050put-object 2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881\n000bsize=1\n00010005x0000\
             0050get-object 2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881\n000bsize=1\n\
             000doffset=0\n0015compression=zstd\n0012delta=fastcdc\n\
             00010014\x00\x00\x01\x00\x00\x00\x00\x01abcdefgh0000",
        ],
    },
    Target {
        name: "bodies",
        check: bodies,
        examples: &[
            // A delta, a raw block with a delta, and a zstd frame without its magic number.
            "\0\0\0\0\x02ab\x01\0\0\0\x04\0\0\0\0\0\0\0\x03",
            "\0\0\0\0\x0d\x01\0\0\0\x04\0\0\0\0\0\0\0\x03",
            "\x20\x07\x39\0\0\0\0\0\0\x02ab",
        ],
    },
    Target {
        name: "signatures",
        check: signatures,
        examples: &["\0\0\x01\0\0\0\0\x40abcdefgh\0\0\x04\0ijklmnop", "\0\0\x04\0"],
    },
    Target {
        name: "shell",
        check: shell,
        examples: &[
            "git upload-pack 'it'\\''s'\\!''",
            "git-receive-pack '/a.git'",
            "git-lfs-authenticate my art upload ab",
        ],
    },
    Target {
        name: "pointers",
        check: pointers,
        examples: &[
            "version https://git-lfs.github.com/spec/v1\next-0-a b\noid sha256:2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881\nsize 1\n",
        ],
    },
    Target {
        name: "lock-files",
        check: lock_files,
        examples: &[
            r#"[{"id":"ca01","path":"a","owner":"b","locked_at":"2020-01-02T03:04:05Z","commit":"abcd"}]"#,
            "v1:1700000000:a/b",
        ],
    },
    Target {
        name: "paths",
        check: paths,
        examples: &["/./Art//x/../Cafe\u{301} \u{df}\u{130}.psd", "/~/in/../in/game.git/"],
    },
    Target {
        name: "configuration",
        check: configuration,
        examples: &[
            "[user \"a\"] # b\n[group \"g\"]\nmember = a, b\n[repo \"*\"]\nwrite = @g:\"ma\\\nin\"\n[storage]\nminFree = 1k\nfsync\n",
            "[user \"b\"]\n\u{a0}key\u{a0}= ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEB a\\b\" ; c\n[user \"a\"]\n[repo \"x\"]\nread = b ; a",
        ],
    },
    Target {
        name: "key-files",
        check: key_files,
        examples: &[
            "no-pty,command=\"a b\" ssh-ed25519\nAAAAC3NzaC1lZDI1NTE5AAAAIAEBAQEBAQEBAQEB\nAQEBAQEBAQEBAQEBAQEBAQEBAQEB a\\b \"#\nc;\n",
            "---- BEGIN SSH2 PUBLIC KEY ----\nComment: \"a\\\nb\"\nAAAAC3NzaC1lZDI1NTE5AAAAIAEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEB\n---- END SSH2 PUBLIC KEY ----\n",
        ],
    },
];

/// A directory with the repositories `in/game.git` and `out.git`, and the root `in`.
fn scene() -> (tempfile::TempDir, Root) {
    let directory = tempfile::tempdir().unwrap();
    for repo in ["in/game.git", "out.git"].map(|repo| directory.path().join(repo)) {
        fs::create_dir_all(repo.join("objects")).and_then(|()| fs::create_dir(repo.join("refs"))).unwrap();
        fs::write(repo.join("HEAD"), "ref: refs/heads/main").unwrap();
    }
    let root = Root::Within(directory.path().join("in"));
    (directory, root)
}

fn requests(input: &[u8]) {
    let (directory, _) = scene();
    // The second connection can download what the first has uploaded.
    for direction in [Direction::Upload, Direction::Download] {
        serve(input, Root::Within(directory.path().join("in")), direction);
    }
}

fn serve(input: &[u8], root: Root, direction: Direction) {
    let mut config = Config::default();
    config.storage.fsync = false;
    let (repo, caller) = (root.find("game".as_ref()).unwrap(), Caller::named("a", root).unwrap());
    let session = Session::with_rights(Arc::new(config), caller, repo, Role::Write.into(), direction);
    if let Err(error) = ssh::transfer::serve(&session, input, File::create("/dev/null").unwrap()) {
        assert!(error.to_string().starts_with("broken framing"), "{error}");
    }
}

/// Stops early, as the server does at the declared size.
fn decode(body: &[u8], is_compressed: bool, base: Option<&[u8]>) -> io::Result<Vec<u8>> {
    let base = base.map(|base| Box::new(Cursor::new(base)) as Box<dyn Base>);
    let mut object = Vec::new();
    Encoding { is_compressed, base }.decode(body)?.take(4 << 20).read_to_end(&mut object)?;
    Ok(object)
}

/// Any body is either decoded or called invalid, and any object comes back from its encoding.
fn bodies(input: &[u8]) {
    let frame = [b"\x28\xb5\x2f\xfd", input].concat();
    let zstd_block = [&[1][..], &(frame.len() as u32).to_be_bytes(), &frame].concat();
    for (body, is_compressed) in [(input, false), (input, true), (&zstd_block, true)] {
        for base in [None, Some(&b"a short base"[..])] {
            if let Err(error) = decode(body, is_compressed, base) {
                assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{error}");
            }
        }
    }
    let (object, base) = (input.repeat(3), input.repeat(2));
    let (signature, mut body) = (Signature::compute(&base[..], base.len() as u64).unwrap(), Vec::new());
    payload::encode(&object[..], Some(&signature), Some(&mut Compressor::new()), &mut body).unwrap();
    assert_eq!(decode(&body, true, Some(&base)).unwrap(), object);
}

/// A signature that is accepted has only one spelling, and a delta can be made against it.
fn signatures(input: &[u8]) {
    if let Ok(signature) = Signature::read_from(input) {
        let mut written = Vec::new();
        signature.write_to(&mut written).unwrap();
        assert_eq!(written, input);
        payload::encode(&input.repeat(50)[..], Some(&signature), None, &mut io::sink()).unwrap();
    }
}

fn shell(input: &[u8]) {
    match Command::parse(OsStr::from_bytes(input)) {
        Ok(Command::Git(_, target) | Command::Lfs(_, target)) => {
            assert!(
                input.starts_with(b"git") && target.path.as_os_str().as_bytes().first().is_some_and(|&b| b != b'-')
            );
        }
        Err(error) => assert!(!error.to_string().contains(text::is_unprintable)),
    }
    // Whatever git quotes comes out as it went in.
    if let Ok(path) = str::from_utf8(input).map(|text| format!("/{text}")) {
        let line = format!("git-upload-pack '{}'", path.replace('\'', r"'\''").replace('!', r"'\!'"));
        assert!(
            matches!(Command::parse(line.as_ref()), Ok(Command::Git(_, target)) if target.path.as_os_str() == &*path)
        );
    }
}

fn pointers(input: &[u8]) {
    if let Some(object) = pointer::parse(input, pointer::UnknownKeys::Allowed) {
        assert!(String::from_utf8_lossy(input).to_lowercase().contains(&format!("oid sha256:{}", object.oid)));
    }
}

fn lock_files(input: &[u8]) {
    let _ = disk::legacy::parse(input);
    if let Ok(mut locks) = shard::decode(Some(input), "", 0xca) {
        assert_eq!(shard::decode(Some(&shard::encode(&mut locks)), "", 0xca).unwrap(), locks);
    }
}

fn paths(input: &[u8]) {
    let (_directory, root) = scene();
    if let Ok(repo) = root.find(OsStr::from_bytes(input).as_ref()) {
        assert!(repo.name.as_str() == "game" && repo.dir.ends_with("in/game.git"));
    }
    let text = String::from_utf8_lossy(input);
    if let Ok(name) = RepoName::parse(&text) {
        assert_eq!(RepoName::parse(name.as_str()).unwrap(), name);
    }
    if let Ok(path) = LockPath::parse(&text) {
        assert_eq!(LockPath::parse(&path.to_string()).as_ref(), Ok(&path));
        // Two spellings that count as one file must meet in one shard, with ignoreCase on or off.
        for same in [true, false].into_iter().filter_map(|ignore_case| LockPath::parse(&path.key(ignore_case)).ok()) {
            assert_eq!(same.key(true), path.key(true));
        }
    }
}

fn configuration(input: &[u8]) {
    let file = "/config".as_ref();
    if let Ok(before) = config::read::parse(input, file) {
        let after = config::read::parse(&config::changes::without_user(input, "a").unwrap(), file).unwrap();
        assert!(!after.users.contains_key("a") && format!("{:?}", after.rules) == format!("{:?}", before.rules));

        let granted = config::changes::with_grant(input, "x", Role::Admin, "a").unwrap();
        let renamed = config::changes::with_references_replaced(&granted, "a", Some("a2")).unwrap();
        let revoked = config::changes::without_grant(&renamed, "x", "a2").unwrap();
        let admins = |text: &[u8]| -> Vec<String> {
            let rules = config::read::parse(text, file).unwrap().rules.into_iter().filter(|rule| rule.pattern == "x");
            rules
                .flat_map(|rule| rule.grants)
                .filter(|grant| grant.role == Role::Admin)
                .map(|grant| grant.who.to_string())
                .collect()
        };
        assert!(admins(&granted).contains(&"a".into()) && admins(&renamed).contains(&"a2".into()));
        assert!(!admins(&revoked).iter().any(|who| who == "a" || who == "a2"));
    }
}

/// No comment can break out of its line in the configuration, or change on the way.
fn key_files(input: &[u8]) {
    if let Ok(file) = config::key_file::parse(&String::from_utf8_lossy(input)) {
        let config =
            config::read::parse(&config::changes::with_user(b"", "a", &file.keys), "/config".as_ref()).unwrap();
        assert_eq!(config.users, [("a".to_owned(), file.keys)].into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_mutation_of_an_example_breaks_a_parser() {
        let mut rng = fastrand::Rng::with_seed(1);
        for Target { name, check, examples } in TARGETS {
            for round in 0..1000 {
                let mut input = examples[round % examples.len()].as_bytes().to_vec();
                for _ in 0..round % 5 {
                    let (at, from) = (rng.usize(..input.len()), rng.usize(..input.len()));
                    match rng.u8(..3) {
                        0 => input[at] = rng.u8(..),
                        1 => input.insert(at, input[from]),
                        _ => input.swap(at, from),
                    }
                }
                let outcome = std::panic::catch_unwind(|| check(&input));
                assert!(outcome.is_ok(), "{name}: {}", input.escape_ascii());
            }
        }
    }
}
