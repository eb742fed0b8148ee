//! `kill -9` at random moments. `TEST_ROUNDS` makes it longer, and `TEST_SEED` different.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::*;

const WRITERS: usize = 8;
const ROUNDS_FOR_EACH_STORE: u64 = 20;

enum Front {
    Ssh(Wire),
    Http(Api),
}

impl Front {
    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Ssh(wire) => {
                drop(wire.exchange(&[&put_head(&oid(bytes), bytes.len()), &packets(bytes), FLUSH].concat())?.is(200))
            }
            Self::Http(api) => drop(api.try_send("PUT", &format!("/objects/{}", oid(bytes)), &[], bytes)?.is(200)),
        }
        Ok(())
    }

    fn lock(&mut self, path: &str) -> io::Result<String> {
        match self {
            Self::Ssh(wire) => {
                Ok(wire.exchange(&[&lines(&["lock", &format!("path={path}")]), FLUSH].concat())?.is(201).id())
            }
            Self::Http(api) => {
                let answer = api.try_send("POST", "/locks", &[], json!({"path": path}).to_string().as_bytes())?.is(201);
                Ok(serde_json::from_slice::<serde_json::Value>(&answer.body)?["lock"]["id"]
                    .as_str()
                    .unwrap()
                    .to_owned())
            }
        }
    }

    fn unlock(&mut self, id: &str) -> io::Result<()> {
        match self {
            Self::Ssh(wire) => drop(wire.exchange(&[&lines(&[format!("unlock {id}")]), FLUSH].concat())?.is(200)),
            Self::Http(api) => drop(api.try_send("POST", &format!("/locks/{id}/unlock"), &[], b"")?.is(200)),
        }
        Ok(())
    }
}

/// What one writer has been told.
#[derive(Default)]
struct Acknowledged {
    objects: BTreeSet<String>,
    /// From path to id.
    locks: BTreeMap<String, String>,
    /// The path of a request that got no answer, which may have gone either way.
    in_doubt: Option<String>,
    /// An object whose resumable upload has begun, and has not been acknowledged.
    unfinished: Option<Vec<u8>>,
    count: usize,
}

impl Acknowledged {
    fn resume(&mut self, wire: &mut Wire) -> io::Result<()> {
        let Some(object) = &self.unfinished else { return Ok(()) };
        let offset = wire.resume_offset(object)?;
        wire.exchange(&put_request(object, &[format!("offset={offset}")], &object[offset..]))?.is(200);
        self.objects.insert(oid(object));
        self.unfinished = None;
        Ok(())
    }

    fn write_until_killed(&mut self, mut front: Front, writer: usize, mut rng: Rng) -> io::Result<()> {
        loop {
            if let Front::Ssh(wire) = &mut front
                && rng.u8(..4) == 0
            {
                let object = self.unfinished.insert(bytes(rng.u64(..), 300_000));
                let half = rng.usize(..object.len());
                wire.exchange(&put_request(object, &["offset=0"], &object[..half]))?.is(422);
                self.resume(wire)?;
            } else if rng.bool() {
                // Few seeds, so that writers often meet on one object.
                let object = bytes(rng.u64(..40), [0, 1, 20_000, 300_000, 1_500_000][rng.usize(..5)]);
                front.put(&object)?;
                self.objects.insert(oid(&object));
            } else {
                let path = format!("{writer}/{}", rng.u8(..40));
                self.in_doubt = Some(path.clone());
                match self.locks.remove(&path) {
                    Some(id) => front.unlock(&id)?,
                    None => drop(self.locks.insert(path.clone(), front.lock(&path)?)),
                }
                self.in_doubt = None;
            }
            self.count += 1;
        }
    }
}

fn round(host: &Host, writers: &mut [Acknowledged], rng: &mut Rng) {
    host.configure("");
    let server = host.serve("");
    let mut victims = vec![Pid::from_child(&server.child)];
    let fronts: Vec<_> = (0..WRITERS)
        .map(|writer| match rng.bool() {
            true => Front::Http(host.api(&writer.to_string(), "upload")),
            false => {
                let wire = host.upload_as(&writer.to_string());
                victims.push(Pid::from_child(&wire.child));
                Front::Ssh(wire)
            }
        })
        .collect();
    rng.shuffle(&mut victims);
    std::thread::scope(|scope| {
        for (writer, (told, front)) in writers.iter_mut().zip(fronts).enumerate() {
            let rng = rng.fork();
            scope.spawn(move || told.write_until_killed(front, writer, rng));
        }
        for victim in victims {
            std::thread::sleep(Duration::from_micros(rng.u64(..60_000)));
            kill_process(victim, Signal::KILL).unwrap();
        }
    });
}

fn check(host: &Host, writers: &mut [Acknowledged]) {
    let hash = |file: std::path::PathBuf| Some(oid(&std::fs::read(&file).unwrap())).filter(|oid| file.ends_with(oid));
    let stored: BTreeSet<_> =
        host.objects().into_iter().map(|file| hash(file).expect("a partial object is visible")).collect();
    let mut wire = host.upload();
    let listing = wire.list(&[]).is(200);
    let locks: BTreeMap<_, _> = listing.listed("path").into_iter().zip(listing.listed("lock")).collect();
    let mut expected = BTreeMap::new();
    for (writer, told) in writers.iter_mut().enumerate() {
        assert!(told.objects.is_subset(&stored), "an acknowledged object is gone");
        told.locks.extend(told.in_doubt.take().and_then(|path| Some((path.clone(), locks.get(&path)?.clone()))));
        expected.extend(told.locks.clone());
        told.resume(&mut host.upload_as(&writer.to_string())).unwrap();
    }
    assert_eq!((&locks, listing.listed("lock").len()), (&expected, expected.len()));
    wire.put(b"next").is(200);
    let id = wire.lock("next").is(201).id();
    wire.unlock(&id).is(200);
    assert!(host.uploads().is_empty() && host.partial_uploads().is_empty());
}

#[test]
fn after_a_kill_all_that_was_acknowledged_is_there_and_nothing_needs_repair() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (rounds, mut rng) = (setting("TEST_ROUNDS", 30), Rng::with_seed(setting("TEST_SEED", 1)));
    let mut count = 0;
    for first in (0..rounds).step_by(ROUNDS_FOR_EACH_STORE as usize) {
        let (host, mut writers) = (Host::new(), [(); WRITERS].map(|()| Acknowledged::default()));
        for _ in first..rounds.min(first + ROUNDS_FOR_EACH_STORE) {
            round(&host, &mut writers, &mut rng);
            check(&host, &mut writers);
        }
        count += writers.iter().map(|told| told.count).sum::<usize>();
    }
    println!("{rounds} rounds, {count} acknowledged writes");
    assert!(count > 0);
}
