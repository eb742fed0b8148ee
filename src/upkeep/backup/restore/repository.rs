//! Restoring one repository.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::Path;

use anyhow::{Context, Result};

use super::placer::Placer;
use super::plan::Item;
use crate::expiry::Expiry;
use crate::object::Oid;
use crate::parallel::try_in_parallel;
use crate::purged::{Purge, Records};
use crate::repo::Repo;
use crate::repo::git::{Git, Setting};
use crate::repo::settings::Sharing;
use crate::store::disk::{Disk, Note};
use crate::store::{self, Entry, Store};
use crate::sys;
use crate::upkeep::backup::directory::Backup;
use crate::upkeep::backup::objects::{Copied, THREADS, describe_absent};
use crate::upkeep::backup::packs::{Packs, write_history};
use crate::upkeep::backup::purges::Log;
use crate::upkeep::backup::refs::Refs;
use crate::upkeep::backup::saved::{List, Saved};
use crate::upkeep::backup::snapshot::{ROOT, Snapshot, Snapshots};
use crate::upkeep::backup::tree::{Attributes, OWN_FILES};
use crate::upkeep::catalog::{Catalog, Finish, create_directories, remove};
use crate::upkeep::repository::Progress;

/// What the repositories of one restore share.
pub struct Restorer<'a> {
    backup: &'a Backup,
    snapshots: &'a Snapshots,
    catalog: &'a Catalog<'a>,
    placer: &'a Placer,
    /// Forks have shared their objects' bytes, and would not fit on the disk if they did not again. So we remember the
    /// stores on disk that have been restored, and for each object the last one that has it.
    stores: Vec<(Disk, Attributes)>,
    holders: HashMap<Oid, u32>,
}

impl<'a> Restorer<'a> {
    pub fn new(backup: &'a Backup, snapshots: &'a Snapshots, catalog: &'a Catalog<'a>, placer: &'a Placer) -> Self {
        Self { backup, snapshots, catalog, placer, stores: Vec::new(), holders: HashMap::new() }
    }

    /// Returns the repository, and what the backup could not give it.
    pub fn restore(&mut self, item: &Item, finish: Finish<'_>, progress: Progress<'_>) -> Result<(Repo, Vec<String>)> {
        let (catalog, snapshot) = (self.catalog, self.snapshots.with_id(&item.snapshot)?);
        let (saved, repo) = (Saved::open(snapshot, &item.member)?, catalog.place(&item.path.0));
        let attributes = self.placer.localize(&saved.tree.index, saved.tree.attributes()?);
        let mut faults = Vec::new();
        let mut oids = saved.objects_or_fault(List::Own, &mut faults);
        let log = Log::read(self.backup, Some(catalog.config))?;
        let mut purges = log.of(&saved)?;
        // A repository that was gone at the time got no record, but the administrator has deleted the backup's copy.
        let missed = records_among(log.while_gone(&saved), &oids);
        purges.extend(missed.filter(|(oid, _)| self.backup.object_size(*oid).is_none()));
        // A copy is to be whole by itself, whatever has become of the store that its original borrows from.
        if item.name != item.member.identity.name {
            let borrowed = saved.objects_or_fault(List::Borrowed, &mut faults);
            purges.extend(records_among(log.anywhere(), &borrowed));
            oids.extend(borrowed);
            oids.sort_unstable();
            oids.dedup();
        }
        oids.retain(|oid| !purges.contains_key(oid));
        if !item.is_restored(&catalog.top) {
            let draft = self.prepare_draft(item, snapshot)?;
            faults.extend(self.restore_git(&saved, &draft, item)?);
            let store = store::open_draft(catalog.config, &draft)?;
            if !item.adopts_keys {
                store.locks().import(&saved.locks(&mut faults), &[], &|| Ok(()))?;
                store.purges().add(&purges)?;
            }
            // A bucket that has outlived the host has its own records, and an interrupted run may have left objects.
            let recorded = store.destroy_if_purged(|_| true)?;
            oids.retain(|oid| !recorded.contains_key(oid));
            faults.extend(self.restore_objects(&store, &oids, attributes, progress)?);
            restore_expiries(&store, saved.expiries(&mut faults))?;
            if !store.is_in_s3() {
                store.disk().remove_id()?;
            }
            item.mark(&draft.dir)?;
            self.finish_draft(&saved, &draft, attributes, finish)?;
            self.end_other_tokens(item)?;
            catalog.rename_directory(&draft.dir, &repo.dir)?;
        }
        if catalog.config.storage.url.is_none() {
            self.holders.extend(oids.iter().map(|&oid| (oid, self.stores.len() as u32)));
            self.stores.push((Disk::at(&repo, &catalog.config.storage), attributes));
        }
        Ok((repo, faults))
    }

    /// Of an interrupted run's draft, only the LFS objects stay.
    fn prepare_draft(&self, item: &Item, snapshot: &Snapshot) -> Result<Repo> {
        let (top, dir) = (&self.catalog.top, item.draft_directory(&self.catalog.top));
        self.placer.place(&snapshot.host_tree()?, ROOT.as_ref(), top, &|path| {
            item.path.0.parent().is_some_and(|parent| parent.starts_with(path))
        })?;
        let prepare = || {
            create_directories(dir.parent().unwrap_or(top), &self.catalog.owner)?;
            DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
            if sys::is_root() {
                // git runs as the directory's owner, and only root may be able to read the backup.
                self.placer.apply(&dir, Attributes { mode: 0o700, uid: 0, gid: 0 })?;
            }
            for entry in fs::read_dir(&dir)? {
                let path = entry?.path();
                if !path.ends_with("lfs") {
                    remove(&path)?;
                }
            }
            if let Some(target) = item.lfs_link.as_ref().filter(|_| !dir.join("lfs").is_symlink()) {
                DirBuilder::new()
                    .create(&target.0)
                    .or_else(|error| if target.0.is_dir() { Ok(()) } else { Err(error) })?;
                symlink(&target.0, dir.join("lfs"))?;
            }
            anyhow::Ok(())
        };
        prepare().with_context(|| format!("cannot make {}", dir.display()))?;
        Ok(Repo { name: item.name.clone(), git_dir: dir.clone(), dir })
    }

    /// Only what the refs lead to is copied, so the repository gets no object of another.
    fn restore_git(&self, saved: &Saved, draft: &Repo, item: &Item) -> Result<Vec<String>> {
        let packs = Packs { backup: self.backup, format: saved.details.object_format };
        let refs = Refs::from_tree(&saved.tree)?;
        let copy_from = |pools: &[_]| write_history(&packs.lay_out(&draft.dir, &refs, pools)?, refs.tips());
        let pools = [packs.directory(), packs.damaged_directory()];
        copy_from(&pools[..1])
            .or_else(|error| copy_from(&pools).map_err(|_| error))
            .context("its history cannot be copied")?;
        fs::remove_file(draft.dir.join("objects/info/alternates"))?;
        ["refs/heads", "refs/tags"].iter().try_for_each(|path| fs::create_dir(draft.dir.join(path)))?;

        // These were only for git's work so far. The configuration stays if the saved one is corrupt.
        let has_config = saved.tree.node("config").is_some() && saved.tree.check("config".as_ref()).is_ok();
        for name in refs.files().iter().map(|(name, _)| *name).chain(has_config.then_some("config")) {
            fs::remove_file(draft.dir.join(name))?;
        }
        let is_note = |path: &Path| Note::ALL.iter().any(|note| path == Path::new(note.path()));
        let is_plain_file = |path: &Path| !path.starts_with(OWN_FILES) && (!path.starts_with("lfs") || is_note(path));
        let faults = self.placer.place(&saved.tree, "".as_ref(), &draft.dir, &is_plain_file)?;
        if item.member.path.0.ends_with(".git") && !item.path.0.ends_with(".git") {
            draft.git().output(&["config", "core.bare", "true"], "")?;
        }
        Ok(faults)
    }

    /// Returns the faults. The check after the restore names the files that need an object, but it does not know of those
    /// that only other repositories point to.
    fn restore_objects(
        &self,
        store: &Store,
        oids: &[Oid],
        attributes: Attributes,
        progress: Progress<'_>,
    ) -> Result<Vec<String>> {
        let size = |&oid: &Oid| self.backup.object_size(oid);
        let (total, stored) = (oids.iter().filter_map(size).sum(), store.entries(store::Area::Objects)?);
        let restore = |oid: &Oid| {
            let found = stored.binary_search_by_key(oid, |entry| entry.oid).ok().map(|index| stored[index].size);
            let Some(size) = size(oid).or(found) else { return Ok(Copied::Absent) };
            let copied = match self.holders.get(oid).map(|&index| &self.stores[index as usize]) {
                _ if found == Some(size) => Copied::Done,
                Some((disk, theirs)) if *theirs == attributes => {
                    store.disk().share_object(disk, &Entry { oid: *oid, size, modified: sys::now() })?;
                    Copied::Done
                }
                _ => self.backup.copy_object_to(store, *oid)?,
            };
            progress(size, total);
            anyhow::Ok(copied)
        };
        let (mut faults, mut absent) = (Vec::new(), Vec::new());
        for (oid, copied) in oids.iter().zip(try_in_parallel(oids, THREADS, restore)?) {
            match copied {
                Copied::Done => {}
                Copied::Absent => absent.push(*oid),
                Copied::Faulty(fault) => faults.push(fault),
            }
        }
        faults.extend(describe_absent(&absent));
        Ok(faults)
    }

    /// Gives the draft its owner, and makes it durable.
    fn finish_draft(&self, saved: &Saved, draft: &Repo, attributes: Attributes, finish: Finish<'_>) -> Result<()> {
        let sharing = Sharing::of(draft)?;
        let made = ["objects", "refs", "lfs", OWN_FILES]
            .into_iter()
            .chain(saved.tree.check("config".as_ref()).err().map(|_| "config"));
        let made: Vec<_> = made.filter_map(|name| fs::canonicalize(draft.dir.join(name)).ok()).collect();
        made.iter().try_for_each(|path| self.placer.apply_to_all(path, attributes, sharing))?;
        if draft.dir.join("lfs").is_symlink() {
            self.placer.apply(&draft.dir.join("lfs"), attributes)?;
        }
        self.placer.apply(&draft.dir, attributes)?;
        restore_ref_format(draft)?;
        finish(draft)?;
        made.iter().try_for_each(|path| sys::sync_file_system(path)).context("cannot sync what was restored")
    }

    /// If the name has been another repository's since, that one's tokens must not work for this one.
    fn end_other_tokens(&self, item: &Item) -> Result<()> {
        let (name, identity) = (item.name.as_str(), &item.member.identity);
        let own = if item.name == identity.name { identity.generation } else { 0 };
        let generation = self.catalog.root.retired_names()?.generation(name);
        // The new generation must be above both.
        let steps = if generation == own { 0 } else { own.saturating_sub(generation) + 1 };
        for _ in 0..steps {
            self.catalog.root.retired_names()?.add(name, "restored from a backup", &self.catalog.private(""))?;
        }
        Ok(())
    }
}

fn records_among(mut records: Records, oids: &[Oid]) -> impl Iterator<Item = (Oid, Purge)> {
    oids.iter().filter_map(move |oid| records.remove_entry(oid))
}

fn restore_expiries(store: &Store, mut records: BTreeMap<Oid, Expiry>) -> Result<()> {
    for entry in store.entries_among(&Vec::from_iter(records.keys().copied()))? {
        records.remove(&entry.oid);
    }
    Ok(store.expiries().add(records.values())?)
}

/// A snapshot has the refs in files. git 2.46 and later can turn them back into a reftable, and files serve any git.
fn restore_ref_format(draft: &Repo) -> Result<()> {
    const KEY: &str = "extensions.refStorage";
    let config = |args: &[&str]| {
        // An older git refuses to work in a repository that has the key, so git is given none.
        let git = Git::new(draft.dir.join("objects"), Setting::Server);
        git.ask(&[&["config", "--file", "../config"], args].concat())
    };
    if let Some(format) = config(&[KEY])? {
        config(&["--unset-all", KEY])?;
        let _ = draft.git().output(&["refs", "migrate", &format!("--ref-format={format}")], "");
    }
    Ok(())
}
