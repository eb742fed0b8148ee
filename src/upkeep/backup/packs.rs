//! The pool of git's objects: a directory of packs for each kind of hash.
//!
//! The pool has no refs and is no repository, so no client can ever be served from it. To run git on it, we make a
//! *view*: a git directory that has some refs, and borrows the pool's objects.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::directory::{Backup, DAMAGED};
use super::refs::Refs;
use crate::repo::git::{Git, Setting};
use crate::repo::id::lines;
use crate::repo::packs::packs_in;
use crate::sys;

/// Each changed repository adds a pack each night, and git gets slow with many. So small ones are merged.
const MAX_SMALL_PACKS: usize = 50;
const SMALL_PACK: u64 = 32 << 20;

/// The hash that git uses in a repository.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ObjectFormat {
    Sha1,
    Sha256,
}

impl ObjectFormat {
    const ALL: [Self; 2] = [Self::Sha1, Self::Sha256];

    pub fn of(git: &Git) -> Result<Self> {
        let name = git.output(&["rev-parse", "--show-object-format"], "")?;
        let format = Self::ALL.into_iter().find(|format| format.name() == name.trim());
        format.with_context(|| format!("its object format {} is unknown", name.trim()))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
        }
    }
}

/// The pool for one kind of hash.
#[derive(Clone, Copy)]
pub struct Packs<'a> {
    pub backup: &'a Backup,
    pub format: ObjectFormat,
}

/// The tips of some refs, by where their history is cut off, as in `Refs::shallow`.
pub type Histories = BTreeMap<Vec<u8>, BTreeSet<String>>;

/// A temporary repository through which git reads the pool.
pub struct View {
    dir: TempDir,
    pub git: Git,
}

impl<'a> Packs<'a> {
    pub fn all(backup: &'a Backup) -> [Self; 2] {
        ObjectFormat::ALL.map(|format| Self { backup, format })
    }

    /// What git takes for an `objects` directory.
    pub fn directory(self) -> PathBuf {
        self.backup.dir.join("git").join(self.format.name())
    }

    /// The same for the packs that were set aside. Most of their objects are still good.
    pub fn damaged_directory(self) -> PathBuf {
        self.backup.dir.join(DAMAGED).join("git").join(self.format.name())
    }

    /// The path of each `.pack` file.
    pub fn list(self) -> Result<Vec<PathBuf>> {
        packs_in(&self.directory())
    }

    /// Makes `dir` a git directory that has these refs, and borrows the objects of those `pools` that exist.
    pub fn lay_out(self, dir: &Path, refs: &Refs, pools: &[PathBuf]) -> io::Result<Git> {
        for directory in ["refs", "objects/info", "objects/pack"] {
            fs::create_dir_all(dir.join(directory))?;
        }
        let version = match self.format {
            ObjectFormat::Sha1 => "0",
            ObjectFormat::Sha256 => "1\n[extensions]\nobjectFormat = sha256",
        };
        fs::write(dir.join("config"), format!("[core]\nbare = true\nrepositoryFormatVersion = {version}\n"))?;
        let mut alternates = File::create(dir.join("objects/info/alternates"))?;
        for pool in pools.iter().filter(|pool| pool.exists()) {
            alternates.write_all(&[pool.as_os_str().as_encoded_bytes(), b"\n"].concat())?;
        }
        refs.files().iter().try_for_each(|(name, bytes)| fs::write(dir.join(name), bytes))?;
        Ok(Git::new(dir.to_owned(), Setting::Server))
    }

    /// A view outside the backup, which may be read-only.
    pub fn view_to_read(self, refs: &Refs) -> Result<View> {
        let make = || self.view_in(TempDir::new()?, refs);
        make().context("cannot write in the directory for temporary files")
    }

    /// A view whose new packs can be moved into the pool.
    pub fn view_to_write(self, refs: &Refs) -> Result<View> {
        let parent = self.backup.temporary("views")?;
        self.backup.writing((|| {
            self.backup.create_directories(&self.directory().join("pack"))?;
            let view = self.view_in(TempDir::new_in(parent)?, refs)?;
            // This makes root run git as the backup's owner.
            sys::give_tree(view.dir.path(), &self.backup.owner).map(|()| view)
        })())
    }

    fn view_in(self, dir: TempDir, refs: &Refs) -> io::Result<View> {
        Ok(View { git: self.lay_out(dir.path(), refs, &[self.directory()])?.with_little_memory(), dir })
    }

    /// Copies the objects of `revisions`, as `git rev-list` takes them, from a repository into a view. git computes
    /// each one's id afresh, so a corrupt object cannot arrive under the id that it should have.
    pub fn receive(self, source: &Git, revisions: &str, view: &View) -> Result<()> {
        const INCOMING: &str = "objects/pack/incoming.pack";
        let (backup, incoming) = (self.backup, view.dir.path().join(INCOMING));
        let mut file = backup.writing(File::create(&incoming))?;
        backup.writing(backup.give(&incoming))?;
        // `pack-objects --revs` would need the memory of both steps at once.
        let ids = source.output(&["rev-list", "--stdin", "--objects", "--no-object-names"], revisions)?;
        // Existing deltas are reused. The search for more is left to the day when packs are merged.
        let args = ["pack-objects", "--stdout", "--quiet", "--delta-base-offset", "--window=0"];
        // If our write fails, git's complaint about the closed pipe must not hide that.
        let mut written = Ok(0);
        let sent = source.stream(&args, ids, |pack| {
            written = io::copy(pack, &mut file);
            Ok(())
        });
        backup.writing(written)?;
        sent?;
        let hash = view.git.output(&["index-pack", INCOMING], "")?;
        backup.writing(["pack", "idx"].iter().try_for_each(|extension| {
            let target = incoming.with_file_name(format!("pack-{}.{extension}", hash.trim()));
            fs::rename(incoming.with_extension(extension), target)
        }))
    }

    /// Moves a view's own packs into the pool, and returns their new paths. git passes over an index without its pack,
    /// so the pack comes last here, and goes first when it is removed.
    pub fn adopt(self, view: &View) -> Result<Vec<PathBuf>> {
        let adopt = |pack: PathBuf| {
            let target = self.directory().join("pack").join(pack.file_name().unwrap_or_default());
            for extension in ["idx", "pack"] {
                File::open(pack.with_extension(extension))?.sync_all()?;
                fs::rename(pack.with_extension(extension), target.with_extension(extension))?;
            }
            Ok(target)
        };
        self.backup.writing(packs_in(&view.dir.path().join("objects"))?.into_iter().map(adopt).collect())
    }

    pub fn merge_small_packs(self) -> Result<()> {
        let mut small = self.list()?;
        small.retain(|pack| fs::metadata(pack).is_ok_and(|file| file.len() < SMALL_PACK));
        if small.len() <= MAX_SMALL_PACKS {
            return Ok(());
        }
        let view = self.view_to_write(&Refs::none())?;
        let mut ids = String::new();
        for pack in &small {
            let listing = view.git.stream(&["show-index"], fs::read(pack.with_extension("idx"))?, |output| {
                Ok(io::read_to_string(output)?)
            })?;
            ids.extend(listing.lines().filter_map(|line| line.split(' ').nth(1)).flat_map(|id| [id, "\n"]));
        }
        write_pack(&view.git, &[], &ids)?;
        let merged = self.adopt(&view)?;
        // The age of a pack says when it is due to lose its unused objects.
        if let Some(oldest) = small.iter().filter_map(|pack| fs::metadata(pack).ok()?.modified().ok()).min() {
            let _ = merged.iter().try_for_each(|pack| File::open(pack)?.set_modified(oldest));
        }
        self.remove_replaced(small, &merged)
    }

    /// Replaces all packs by ones that have only what these histories need.
    pub fn keep_only(self, histories: Histories) -> Result<()> {
        let (old, mut new) = (self.list()?, Vec::new());
        for (shallow, tips) in histories {
            let view = self.view_to_write(&Refs { shallow, ..Refs::none() })?;
            write_history(&view.git, tips.iter().map(String::as_str))?;
            new.extend(self.adopt(&view)?);
        }
        self.remove_replaced(old, &new)
    }

    fn remove_replaced(self, old: Vec<PathBuf>, new: &[PathBuf]) -> Result<()> {
        self.backup.sync()?;
        self.backup.writing(old.iter().filter(|pack| !new.contains(pack)).try_for_each(|pack| {
            fs::remove_file(pack)?;
            fs::remove_file(pack.with_extension("idx"))
        }))
    }
}

/// Writes one pack with all that `tips` lead to into the git directory.
pub fn write_history<'a>(git: &Git, tips: impl IntoIterator<Item = &'a str>) -> Result<()> {
    write_pack(git, &["--revs"], &lines(tips))
}

fn write_pack(git: &Git, options: &[&str], input: &str) -> Result<()> {
    let args = [&["pack-objects", "--quiet", "--non-empty", "--delta-base-offset"], options, &["objects/pack/pack"]];
    git.output(&args.concat(), input).map(drop)
}
