//! fsck: checks every object against its hash, and every pointer in history against the store.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::thread;

use anyhow::Result;
use serde::Serialize;

use super::repository::{Progress, Repository};
use crate::object::{Object, Oid};
use crate::parallel::in_parallel;
use crate::repo::git::Git;
use crate::repo::id::BlobId;
use crate::repo::links::LinkFile;
use crate::repo::pointer::{self, Pointers, UnknownKeys};
use crate::repo::{Repo, RepoName, Root};
use crate::store::{self, Area, Entry, Integrity, Intent, Store};

/// What to do with an object whose bytes do not match its name.
#[derive(Clone, Copy, PartialEq)]
pub enum OnCorrupt {
    Report,
    /// Move it out of the way, so that the next push that offers the object uploads it again.
    Quarantine,
}

/// The objects whose oids start with a 32-bit number in this range.
#[derive(Clone)]
pub struct Share(pub Range<u64>);

impl Share {
    pub const ALL: Self = Self(0..1 << 32);

    pub fn is_last(&self) -> bool {
        self.0.end == Self::ALL.0.end
    }

    pub fn contains(&self, Oid([a, b, c, d, ..]): Oid) -> bool {
        self.0.contains(&u32::from_be_bytes([a, b, c, d]).into())
    }
}

/// What fsck has found in one repository.
#[derive(Default, Serialize)]
pub struct Findings {
    pub objects: usize,
    pub bytes: u64,
    #[serde(rename = "damaged")]
    pub corrupt: Vec<Oid>,
    #[serde(rename = "moved_aside")]
    pub quarantined: Vec<Oid>,
    pub missing: Vec<MissingObject>,
    /// Those that were replaced from a backup, and are no longer among the missing.
    pub repaired: Vec<Repair>,
    /// A line for each lost store that has got its locks and records from a backup.
    #[serde(skip)]
    pub recoveries: Vec<String>,
    /// How many objects history points to that retention has removed. They are no fault.
    pub expired: usize,
    /// The same for those that an administrator has purged.
    pub purged: usize,
    /// The repository whose store `.lfsconfig` sends clients to, if that is another one here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub served_by: Option<RepoName>,
    /// How many objects of its own store that other one lacks, so that clients cannot get them.
    #[serde(skip)]
    pub out_of_reach: usize,
    /// What could not be read, and so is not known to be valid.
    pub errors: Vec<String>,
    /// The objects among those, each with its error.
    #[serde(skip)]
    pub unreadable: Vec<(Oid, String)>,
}

/// An object that was taken from a backup. In JSON it is just the oid.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Repair {
    pub oid: Oid,
    /// A file that was missing it.
    #[serde(skip)]
    pub path: Option<String>,
    /// The other repository whose store it was put into.
    #[serde(skip)]
    pub lender: Option<RepoName>,
}

/// An object that history points to and the store lacks.
#[derive(Serialize)]
pub struct MissingObject {
    pub oid: Oid,
    pub size: u64,
    pub path: String,
    /// For a pointer that only a tag on a tree or blob reaches, the name of that tag.
    pub commit: String,
}

/// Hashes only a share of the objects, but looks for all that history points to.
pub fn run(
    repository: &Repository<'_>,
    share: &Share,
    on_corrupt: OnCorrupt,
    progress: Progress<'_>,
) -> Result<Findings> {
    let store = repository.store()?;
    let git = repository.repo.git();
    // A push stores its objects before its commits. Reading in the opposite order, we never take one for missing.
    let pointers = pointer::all(&git, UnknownKeys::Refused);
    let mut entries = store.entries(Area::Objects)?;

    let due: Vec<Entry> = entries.iter().filter(|entry| share.contains(entry.oid)).copied().collect();
    let mut findings = hash_all(store, &due, progress);
    if on_corrupt == OnCorrupt::Quarantine && !findings.corrupt.is_empty() {
        findings.quarantined = quarantine(store, repository.actor, &findings.corrupt)?;
        entries.retain(|entry| findings.quarantined.binary_search(&entry.oid).is_err());
    }
    if let Err(error) = store.locks().all() {
        findings.errors.push(error.to_string());
    }
    let missing = pointers.and_then(|pointers| find_missing(&git, pointers, &entries));
    match missing.and_then(|missing| split_off_expired(store, &git, missing, &findings.corrupt)) {
        Ok((missing, expired)) => (findings.missing, findings.expired) = (missing, expired),
        Err(error) => findings.errors.push(format!("{error:#}")),
    }
    let lender = lender(repository);
    if let Some(lender) = &lender {
        findings.served_by = Some(lender.repo.name.clone());
        let outcome = lender.store().and_then(|store| check_lender(store, &git, &entries, &mut findings));
        findings.errors.extend(outcome.err().map(|error| format!("{}: {error:#}", lender.repo.name)));
    }
    if let Err(error) = split_off_purged(store, lender.as_ref(), &mut findings) {
        findings.errors.push(error.to_string());
    }
    // Someone who may only read the store can still check it.
    if repository.config.space.quota_for(repository.repo.name.as_str()).is_some() {
        let _ = store.quota().recount();
    }
    Ok(findings)
}

/// The other repository that the default branch's `.lfsconfig` names. A backup names its original too, but must be
/// whole by itself. So this is only for a repository under the root, and not for one with the other's last name.
pub fn lender<'a>(repository: &Repository<'a>) -> Option<Repository<'a>> {
    let Repository { config, root, repo, actor, .. } = repository;
    Root::confined(config).ok()?.at(&repo.dir)?;
    let lender = root.find_by_whole_url(&lfsconfig_url(repo)?, &repo.name)?;
    let [own, other] = [repo, &lender].map(|repo| repo.name.as_str().rsplit('/').next());
    (own != other).then(|| Repository::new(config, root, lender, actor))
}

/// Whether the default branch's `.lfsconfig` sends clients to a server that is not this one.
pub fn is_served_elsewhere(repository: &Repository<'_>) -> bool {
    let Repository { config, root, repo, .. } = repository;
    let is_our_api = |url: &str| config.http.url.as_ref().is_some_and(|ours| url.starts_with(&format!("{ours}/")));
    lfsconfig_url(repo).is_some_and(|url| !is_our_api(&url) && root.find_by_whole_url(&url, &repo.name).is_none())
}

fn lfsconfig_url(repo: &Repo) -> Option<String> {
    repo.git().urls_at(LinkFile::LfsConfig, &["HEAD"]).ok()?.into_iter().next()
}

/// An old version may be in either store, but clients get the default branch's files only from the lender's.
fn check_lender(store: &Store, git: &Git, own: &[Entry], findings: &mut Findings) -> Result<()> {
    let stored: HashSet<Object> = store.entries(Area::Objects)?.iter().map(Entry::object).collect();
    findings.out_of_reach = own.iter().filter(|entry| !stored.contains(&entry.object())).count();
    findings.missing.retain(|&MissingObject { oid, size, .. }| !stored.contains(&Object { oid, size }));
    let (mut missing, expired) =
        split_off_expired(store, git, std::mem::take(&mut findings.missing), &findings.corrupt)?;
    for (object @ Object { oid, size }, path) in git.objects_at_tips(&["HEAD"], &[])? {
        if size > 0 && !stored.contains(&object) {
            missing.push(MissingObject { oid, size, path, commit: "HEAD".to_owned() });
        }
    }
    missing.sort_by_key(|object| object.oid);
    missing.dedup_by_key(|object| object.oid);
    (findings.missing, findings.expired) = (missing, findings.expired + expired);
    Ok(())
}

/// Returns what is really missing, and how many objects have merely expired. One that a tip needs is always missing.
fn split_off_expired(
    store: &Store,
    git: &Git,
    mut missing: Vec<MissingObject>,
    corrupt: &[Oid],
) -> Result<(Vec<MissingObject>, usize)> {
    let mut records = store.expiries().all()?;
    if records.is_empty() {
        return Ok((missing, 0));
    }
    let (current, purged) = (git.current_objects()?, store.purges().all()?);
    for oid in current.keys().map(|object| &object.oid).chain(corrupt).chain(purged.keys()) {
        records.remove(oid);
    }
    let expired = missing.extract_if(.., |object| records.contains_key(&object.oid)).count();
    Ok((missing, expired))
}

/// A purged object is not missing, even at a tip. It is a fault that there is a copy, as after an interrupted purge.
fn split_off_purged(store: &Store, lender: Option<&Repository<'_>>, findings: &mut Findings) -> store::Result<()> {
    let mut records = store.purges().all()?;
    if !records.is_empty() {
        for (place, Entry { oid, .. }) in store.copies_of(&records.keys().copied().collect())? {
            findings.errors.push(format!("{oid} was purged, but is still in {place}; purge it again"));
        }
    }
    if let Some(Ok(store)) = lender.map(Repository::store) {
        records.extend(store.purges().all()?);
    }
    findings.purged = findings.missing.extract_if(.., |object| records.contains_key(&object.oid)).count();
    Ok(())
}

fn hash_all(store: &Store, entries: &[Entry], progress: Progress<'_>) -> Findings {
    let bytes = entries.iter().map(|entry| entry.size).sum();
    let mut findings = Findings { objects: entries.len(), bytes, ..Findings::default() };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let outcomes = in_parallel(entries, cores, |entry| store.check_integrity(entry.oid, &|done| progress(done, bytes)));
    for (entry, outcome) in entries.iter().zip(outcomes) {
        match outcome {
            Ok(Integrity::Corrupt) => findings.corrupt.push(entry.oid),
            Ok(Integrity::Valid | Integrity::Missing) => {}
            Err(error) => findings.unreadable.push((entry.oid, error.to_string())),
        }
    }
    findings.errors.extend(findings.unreadable.iter().map(|(_, error)| error.clone()));
    findings
}

/// Returns the objects that were moved.
fn quarantine(store: &Store, actor: &str, corrupt: &[Oid]) -> Result<Vec<Oid>> {
    let lock = store.begin_operation(actor, Intent::Repair)?;
    let mut moved = Vec::new();
    for &oid in corrupt {
        // A push may have replaced the object since it was hashed. The operation lock blocks uploads, so the object
        // cannot change while we hash it again.
        if store.check_integrity(oid, &|_| {})? == Integrity::Corrupt {
            lock.step(&mut || {
                let entries: Vec<Entry> = store.objects().stat(&[oid])?.into_iter().flatten().collect();
                // It is lost now, and not expired, whatever an earlier record says.
                store.expiries().forget([oid])?;
                store.quarantine(&entries)
            })?;
            moved.push(oid);
        }
    }
    Ok(moved)
}

fn find_missing(git: &Git, mut pointers: Pointers, stored: &[Entry]) -> Result<Vec<MissingObject>> {
    let stored: HashSet<Object> = stored.iter().map(Entry::object).collect();
    // git-lfs never uploads the empty object.
    pointers.retain(|_, object| object.size > 0 && !stored.contains(object));
    locate(git, &pointers)
}

/// Finds a path and a commit for each pointer. One that no ref leads to is not part of history, and is left out.
pub(super) fn locate(git: &Git, pointers: &Pointers) -> Result<Vec<MissingObject>> {
    if pointers.is_empty() {
        return Ok(Vec::new());
    }
    let mut missing = BTreeMap::new();
    let mut record = |blob: BlobId, path: &[u8], commit: &str| {
        if let Some(&Object { oid, size }) = pointers.get(&blob) {
            let path = String::from_utf8_lossy(path).into_owned();
            missing.insert(oid, MissingObject { oid, size, path, commit: commit.to_owned() });
        }
    };
    git.files_outside_commits(&git.refs()?, &mut |tag, blob, path| record(blob, path, &tag.name))?;
    git.changes("", &["--all"], &mut |change| {
        if let Some(blob) = change.blob {
            record(blob, change.path, &change.commit);
        }
    })?;
    Ok(missing.into_values().collect())
}
