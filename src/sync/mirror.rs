//! `mirror`: a bare copy with every ref and every object. Refs follow the source, and objects are only ever added.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::local::{Local, run_git};
use super::{fetch, scan};
use crate::object::Object;

pub struct Mirror(Local);

impl Mirror {
    /// Creates the mirror or updates its refs, but does not fetch any LFS object yet.
    pub fn update_refs(url: &str, directory: &Path) -> Result<Self> {
        let is_new = fs::read_dir(directory).map_or(!directory.exists(), |mut entries| entries.next().is_none());
        if is_new {
            let mut clone = Command::new("git");
            run_git("git clone", clone.args(["clone", "--mirror", "--origin=origin", "--", url]).arg(directory))?;
        } else {
            update_refs(url, directory)?;
        }
        // This is read after the refs, because a new commit may bring another .lfsconfig.
        let mut local = Local::open(directory)?;
        local.objects.is_durable = true;
        Ok(Self(local))
    }

    pub fn fetch_objects(&self) -> Result<()> {
        fetch::run(&self.0, fetch::Args::everything_from("origin"))
    }

    /// Each object that any ref leads to, with one of its paths.
    pub fn objects(&self) -> Result<Vec<(Object, String)>> {
        let history = scan::history(&self.0, &self.0.git.refs()?, &[])?;
        Ok(scan::each_object_once(history.versions).into_iter().map(|version| (version.object, version.path)).collect())
    }

    /// Where the object is, or would be.
    pub fn file(&self, object: Object) -> PathBuf {
        self.0.objects.path(object.oid)
    }
}

fn update_refs(url: &str, directory: &Path) -> Result<()> {
    // A fetch with --prune would overwrite and delete the refs of any other repository.
    let shown = directory.display();
    ensure!(directory.join("HEAD").is_file(), "{shown} exists and is not a mirror; name a new or empty directory");
    let local = Local::open(directory)?;
    let is_mirror = local.settings.flag("remote.origin.mirror") == Some(true);
    ensure!(is_mirror, "{shown} is a repository but not a mirror; name a new or empty directory");
    let source = local.settings.get("remote.origin.url").unwrap_or_default();
    let is_same_path =
        || fs::canonicalize(url).is_ok_and(|path| fs::canonicalize(source).is_ok_and(|other| other == path));
    ensure!(
        source == url || is_same_path(),
        "{shown} is a mirror of {source}; if that has moved, run 'git remote set-url origin NEW_URL' in the mirror"
    );
    run_git("git fetch", &mut local.command(["fetch", "--prune", "origin"]))
}
