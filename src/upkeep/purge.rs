//! purge: destroying objects for good. `store/purges.rs` says why no upload brings one back, and `backup/purges.rs` why
//! no restore does.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gix_glob::Pattern;
use gix_glob::pattern::Case;

use super::backup::purges::{self, BackupCopies, Event};
use super::catalog::Catalog;
use super::fsck;
use super::needs::{Losses, Run};
use super::repository::Repository;
use crate::config::Config;
use crate::config::values::matches_file;
use crate::object::Oid;
use crate::purged::{Purge, Records};
use crate::repo::Repo;
use crate::repo::id::BlobId;
use crate::repo::pointer::{self, UnknownKeys};
use crate::store::{self, Entry, Intent, Lock, LockPath, Place};
use crate::sys;
use crate::text::quoted;

/// The objects to purge.
#[derive(Default)]
pub struct Selection {
    /// Each with the paths that it was found at, if any.
    pub paths: BTreeMap<Oid, BTreeSet<String>>,
    /// The paths that match too, but whose content is in git itself in some commit.
    pub plain_files: BTreeSet<String>,
}

impl Selection {
    /// An oid that the repository knows nothing of is refused, because a slip must not pass for a purged leak.
    pub fn of_oids(repository: &Repository<'_>, oids: &BTreeSet<Oid>) -> Result<Self> {
        let (git, store) = (repository.repo.git(), repository.store()?);
        let mut pointers = pointer::all(&git, UnknownKeys::Allowed)?;
        pointers.retain(|_, object| oids.contains(&object.oid));
        let mut known: BTreeSet<Oid> = pointers.values().map(|object| object.oid).collect();
        let copies =
            [store.copies_of(oids)?, store::left_on_disk(repository.config, &repository.repo, store, oids)?].concat();
        known.extend(copies.iter().map(|(_, entry)| entry.oid).chain(store.purges().all()?.into_keys()));
        if !known.is_superset(oids) {
            let owners = purges::copies(repository.config, oids).into_iter().flat_map(|backup| backup.owners);
            known.extend(owners.filter(|owner| owner.name == repository.repo.name).flat_map(|owner| owner.oids));
        }
        let mut paths = BTreeMap::new();
        for oid in oids {
            ensure!(known.contains(oid), "{} has no object {oid}, and no pointer to it", repository.repo.name);
            paths.insert(*oid, BTreeSet::new());
        }
        paths.extend(fsck::locate(&git, &pointers)?.into_iter().map(|found| (found.oid, [found.path].into())));
        Ok(Self { paths, ..Self::default() })
    }

    /// Every version of the matching files, also in the commits that a forced push has left behind.
    pub fn of_paths(repository: &Repository<'_>, patterns: &[String]) -> Result<Self> {
        let parse = |text: &String| {
            let files = text.strip_prefix("./").map_or(text.clone(), |from_top| format!("/{from_top}"));
            let files = if files.ends_with('/') { format!("{files}**") } else { files };
            Pattern::from_bytes_without_negation(files.as_bytes()).context("--path needs a pattern, such as '*.pem'")
        };
        let globs = patterns.iter().map(parse).collect::<Result<Vec<_>>>()?;
        let (git, mut commits, mut files) = (repository.repo.git(), String::new(), BTreeSet::new());
        let mut add = |blob: BlobId, path: &[u8]| {
            for (glob, text) in globs.iter().zip(patterns) {
                // A path may itself look like a pattern.
                if path == text.as_bytes() || matches_file(glob, path, Case::Sensitive) {
                    files.insert((blob, String::from_utf8_lossy(path).into_owned(), text));
                }
            }
        };
        git.all_commits(&mut |commit| commits.extend([&commit, "\n"]))?;
        git.diff(&commits, &mut |change| change.after.into_iter().for_each(|blob| add(blob, change.path)))?;
        git.files_outside_commits(&git.refs()?, &mut |_, blob, path| add(blob, path))?;
        for text in patterns {
            let hint = "case matters, and a directory needs a slash at its end";
            ensure!(files.iter().any(|(.., by)| *by == text), "no file in any commit matches {}; {hint}", quoted(text));
        }

        let sizes = git.blob_sizes(files.iter().map(|(blob, ..)| *blob))?;
        let (pointers, mut selection) = (pointer::among_sized(&git, &sizes, UnknownKeys::Allowed)?, Self::default());
        for (blob, path, _) in files {
            match pointers.get(&blob) {
                Some(object) if object.size > 0 => _ = selection.paths.entry(object.oid).or_default().insert(path),
                None if sizes[&blob] > 0 => _ = selection.plain_files.insert(path),
                _ => {}
            }
        }
        Ok(selection)
    }
}

/// What a purge would destroy, and what it would leave.
pub struct Plan {
    pub oids: BTreeSet<Oid>,
    /// What the repository has of them.
    pub copies: Vec<(Place, Entry)>,
    /// What a migration to S3 has left on the disk.
    pub left_on_disk: Vec<(Place, Entry)>,
    pub losses: Losses,
    /// The locks on files that the repository's tips lose.
    pub locks: Vec<Lock>,
    pub backups: Vec<BackupCopies>,
}

/// Changes nothing.
pub fn plan(repository: &Repository<'_>, oids: BTreeSet<Oid>) -> Result<Plan> {
    let (config, store) = (repository.config, repository.store()?);
    let left_on_disk = store::left_on_disk(config, &repository.repo, store, &oids)?;
    // Nothing that is wrong with other repositories may keep a leak from being purged.
    let losses = match Run::begin().needs_of(repository) {
        Ok(needs) => needs.losses(repository, &oids),
        Err(error) => Losses { doubts: vec![format!("the host cannot be read ({error:#})")], ..Losses::default() },
    };
    let own_files = losses.files.iter().filter(|file| file.repository == repository.repo.name.as_str());
    let lost: BTreeSet<String> =
        own_files.filter_map(|file| Some(store.locks().key(&LockPath::parse(&file.path).ok()?))).collect();
    let mut locks = store.locks().all().unwrap_or_default();
    locks.retain(|lock| lost.contains(&store.locks().key(&lock.path)));
    let copies = store.copies_of(&oids)?;
    let backups = purges::copies(config, &oids);
    Ok(Plan { oids, copies, left_on_disk, losses, locks, backups })
}

/// The copies that a backup has made since the plan. This must come after `apply`.
pub fn new_copies_in_backups(config: &Config, plan: &Plan) -> Vec<PathBuf> {
    let known = BTreeSet::from_iter(plan.backups.iter().flat_map(|backup| &backup.files).flatten());
    purges::files(config, &plan.oids).into_iter().filter(|file| !known.contains(file)).collect()
}

/// Returns a warning for each backup that could not be told. It is safe to do this again, as after an interruption.
pub fn apply(repository: &Repository<'_>, plan: &Plan, reason: Option<&str>) -> Result<Vec<String>> {
    let earlier = repository.store()?.purges().all()?;
    let record = |&oid: &Oid| {
        let mut record = earlier.get(&oid).cloned().unwrap_or(Purge { oid, purged_at: sys::now(), reason: None });
        record.reason = reason.map(str::to_owned).or(record.reason);
        (oid, record)
    };
    let records: Records = plan.oids.iter().map(record).collect();
    let repos = [std::slice::from_ref(&repository.repo), &plan.losses.sharing].concat();
    let log = || Event::purge(repository.root, &repos, &records)?.log(repository.config);
    let mut warnings = Vec::new();
    for repo in &repos {
        // The backups are told before anything is destroyed, in case we are killed.
        destroy(&beside(repository, repo), &records, &mut || log().map(|early| warnings = early))?;
    }
    // A disk that was full may have room by now.
    if warnings.is_empty() { Ok(warnings) } else { log() }
}

/// Lets the objects be uploaded again. Returns warnings like `apply`.
pub fn undo(repository: &Repository<'_>, records: &Records) -> Result<Vec<String>> {
    let sharing = Run::begin().needs_of(repository)?.sharing();
    let repos = [vec![repository.repo.clone()], sharing].concat();
    // This comes first, or a repair could put the records back.
    let warnings = Event::purge(repository.root, &repos, records)?.undone().log(repository.config)?;
    for repo in &repos {
        let repository = beside(repository, repo);
        repository.store()?.purges().update(|stored| stored.retain(|oid, _| !records.contains_key(oid)))?;
    }
    Ok(warnings)
}

fn beside<'a>(Repository { config, root, actor, .. }: &Repository<'a>, repo: &Repo) -> Repository<'a> {
    Repository::new(config, root, repo.clone(), actor)
}

fn destroy(repository: &Repository<'_>, records: &Records, tell_backups: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    let Repository { config, repo, actor, .. } = repository;
    Catalog::check_not_moving(config, repo)?;
    let (store, oids) = (repository.store()?, records.keys().copied().collect());
    let lock = store.begin_operation(actor, Intent::CollectGarbage)?;
    let is_recorded = match lock.step(&mut || store.purges().add(records)) {
        Err(store::Error::Full(_)) => false,
        outcome => outcome.map(|()| true)?,
    };
    tell_backups()?;
    lock.step(&mut || store.destroy(&oids))?;
    if !is_recorded {
        // On a full disk, the objects have made room for their records, unless a fork shares their bytes.
        let advice = "the objects are destroyed, but can be uploaded again until you make room and repeat the command";
        lock.step(&mut || store.purges().add(records)).context(advice)?;
    }
    drop(lock);
    if store.is_in_s3() {
        store::open_on_disk(config, repo)?.destroy(&oids)?;
    }
    // The store does not sync a deletion, because for gc it does no harm if a power cut undoes one.
    let objects = repo.dir.join("lfs/objects");
    if config.storage.fsync && objects.exists() {
        sys::sync_file_system(&objects).context("cannot sync the store")?;
    }
    Ok(())
}
