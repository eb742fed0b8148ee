//! Where each repository goes. This is decided once, while nothing has been written, and kept for a repeated run.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::selection::{Request, Selection};
use crate::config::Config;
use crate::repo::{PRIVATE_DIRECTORY, RepoName, Root};
use crate::store::Keys;
use crate::upkeep::backup::directory::is_empty;
use crate::upkeep::backup::saved::Saved;
use crate::upkeep::backup::snapshot::{Member, Snapshot};
use crate::upkeep::backup::tree::{self, OWN_FILES, SavedPath};
use crate::upkeep::catalog::{Catalog, remove};

/// The plan for the whole host, in the root's private directory. That for some repositories has a hash in its name.
const WHOLE: &str = "restore.json";

/// All repositories that one restore brings back.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    request: Request,
    pub items: Vec<Item>,
}

/// One repository to restore, and its place.
#[derive(Serialize, Deserialize)]
pub struct Item {
    pub name: RepoName,
    pub snapshot: String,
    pub(super) member: Member,
    /// Of the git directory, from the root.
    pub(super) path: SavedPath,
    /// The bucket has outlived the host, and has this repository's store already.
    pub(super) adopts_keys: bool,
    /// Where `lfs` is to lead.
    pub(super) lfs_link: Option<SavedPath>,
}

impl Item {
    /// It is built beside its place, which is on the same file system, under a name that no client can reach.
    pub(super) fn draft_directory(&self, top: &Path) -> PathBuf {
        let name = self.path.0.file_name().unwrap_or_default().display();
        top.join(&self.path.0).with_file_name(format!("{PRIVATE_DIRECTORY}-{name}.restore"))
    }

    /// Until the plan ends, this tells the restored repository from any other that someone may put in its place.
    pub(super) fn mark(&self, git_dir: &Path) -> io::Result<()> {
        fs::create_dir_all(git_dir.join(OWN_FILES).join(&self.snapshot))
    }

    /// Whether another repository has got its place since the plan was made.
    pub fn is_taken(&self, top: &Path) -> bool {
        top.join(&self.path.0).exists() && !self.is_restored(top)
    }

    pub(super) fn is_restored(&self, top: &Path) -> bool {
        top.join(&self.path.0).join(OWN_FILES).join(&self.snapshot).exists()
    }
}

fn file(top: &Path, request: &Request) -> Result<PathBuf> {
    let own_name = format!("restore-{:.16}.json", tree::hash(&serde_json::to_vec(request)?).to_string());
    Ok(top.join(PRIVATE_DIRECTORY).join(if request.is_whole() { WHOLE } else { &own_name }))
}

/// A host that is half restored must not be backed up as the whole, and gc must not take it for the whole.
pub fn check_finished(config: &Config) -> Result<()> {
    let file = Root::of(config).directory()?.join(PRIVATE_DIRECTORY).join(WHOLE);
    ensure!(
        !file.exists(),
        "a restore of the host is not finished; run that command again, or remove {} to give it up",
        file.display()
    );
    Ok(())
}

impl Plan {
    /// That of an interrupted run of the same command. If that has restored nothing yet, and the backup or the root has
    /// changed since, it is better to start again.
    fn unfinished(top: &Path, selection: &Selection<'_>) -> Option<Self> {
        let plan: Self = serde_json::from_slice(&fs::read(file(top, selection.request).ok()?).ok()?).ok()?;
        let is_current = |item: &Item| {
            let selected = selection.repositories.get(&item.name);
            selected.is_some_and(|(snapshot, _)| snapshot.id == item.snapshot) && !top.join(&item.path.0).exists()
        };
        let has_begun = plan.items.iter().any(|item| item.is_restored(top));
        let is_unchanged = plan.items.len() == selection.repositories.len() && plan.items.iter().all(is_current);
        (plan.request == *selection.request && (has_begun || is_unchanged)).then_some(plan)
    }

    pub(super) fn is_unfinished(top: &Path, selection: &Selection<'_>) -> bool {
        Self::unfinished(top, selection).is_some()
    }

    /// Fails if restoring the host would mix it with another.
    pub(super) fn check_root(top: &Path, selection: &Selection<'_>) -> Result<()> {
        if !top.exists() || Self::is_unfinished(top, selection) {
            return Ok(());
        }
        let Some(first) = Root::Within(top.to_owned()).list()?.into_iter().next() else { return Ok(()) };
        bail!(
            "the root {} is not empty: it has {}; move its repositories away, or name those to restore",
            top.display(),
            first.name
        )
    }

    pub fn begin(catalog: &Catalog<'_>, selection: &Selection<'_>, notes: &mut Vec<String>) -> Result<Self> {
        let (top, request) = (&catalog.top, selection.request);
        if let Some(plan) = Self::unfinished(top, selection) {
            notes.push("going on with the restore that was interrupted".to_owned());
            return Ok(plan);
        }
        let mut items = Vec::new();
        for (name, &(snapshot, member)) in &selection.repositories {
            let item = plan_item(catalog, selection, name, snapshot, member, notes)?;
            // This would be from a restore of something else.
            remove(&item.draft_directory(top))?;
            items.push(item);
        }
        // A store that several repositories share comes with the one that has it.
        items.sort_by_key(|item| item.lfs_link.is_some());
        let plan = Self { request: request.clone(), items };
        catalog.write(&file(top, request)?, &plan).map(|()| plan)
    }

    pub fn end(&self, catalog: &Catalog<'_>) -> Result<()> {
        remove(&file(&catalog.top, &self.request)?)?;
        self.items.iter().try_for_each(|item| remove(&catalog.top.join(&item.path.0).join(OWN_FILES)))
    }
}

fn plan_item(
    catalog: &Catalog<'_>,
    selection: &Selection<'_>,
    name: &RepoName,
    snapshot: &Snapshot,
    member: &Member,
    notes: &mut Vec<String>,
) -> Result<Item> {
    let is_copy = selection.request.new_name.is_some();
    let free = if is_copy { catalog.free_path_and_keys(name) } else { catalog.free_path(name) };
    let free =
        free.context("nothing was restored, and nothing is ever overwritten; --as gives a repository another name")?;
    let path = if *name == member.identity.name { member.path.0.clone() } else { free };
    let place = catalog.place(&path);
    ensure!(place.dir.symlink_metadata().is_err(), "{} exists already; move it away", place.dir.display());

    let keys = Keys::of(catalog.config, &place)?;
    let adopts_keys = keys.as_ref().map(Keys::are_active).transpose()? == Some(true);
    match &keys {
        Some(keys) if adopts_keys => notes.push(format!(
            "{} exists, so {name} keeps the locks that are there, and gets only the objects that it lacks",
            keys.url()
        )),
        Some(keys) if keys.exist()? => {
            bail!("{} has what a migration or a rename has left; delete those keys, or change storage.url", keys.url())
        }
        _ => {}
    }

    let old_link = Saved::open(snapshot, member).ok().and_then(|saved| saved.details.lfs_link);
    let old_link = old_link.filter(|_| keys.is_none() && !is_copy).map(|link| link.0);
    let lfs_link = old_link.as_ref().and_then(|target| match target.strip_prefix(&snapshot.root.0) {
        Ok(path) => {
            let is_restored = |(name, (_, other)): (&RepoName, &(&Snapshot, &Member))| {
                *name == other.identity.name && other.path.0.join("lfs") == path
            };
            selection.repositories.iter().any(is_restored).then(|| catalog.top.join(path))
        }
        // Whatever is there may be in use.
        Err(_) => is_empty(target).then(|| target.clone()),
    });
    if let Some(target) = old_link.filter(|_| lfs_link.is_none()) {
        notes.push(format!(
            "lfs in {name} was a link to {}, which is no empty directory, so it becomes a directory",
            target.display()
        ));
    }
    Ok(Item {
        name: name.clone(),
        snapshot: snapshot.id.clone(),
        member: member.clone(),
        path: SavedPath(path),
        adopts_keys,
        lfs_link: lfs_link.map(SavedPath),
    })
}
