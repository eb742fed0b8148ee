//! `mirror`: a bare copy with every ref and every object. Refs follow the source, and objects are only ever added.
//!
//! For an object that has expired at the source, the mirror keeps the record of that, as a store does.

mod objects;
mod records;
mod refs;
mod source;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::local::Local;
use super::scan;
use crate::expiry::Expiry;
use crate::object::{Object, Oid};

pub use source::identity;

/// A bare copy of a repository on another server.
pub struct Mirror(Local);

impl Mirror {
    /// Creates the mirror or updates its refs, but does not fetch any LFS object yet.
    pub fn update_refs(url: &str, directory: &Path) -> Result<Self> {
        refs::update(url, directory)?;
        let mut local = Local::open_self_contained(directory)?;
        local.objects.is_durable = true;
        // git-lfs must keep the objects inside the mirror too.
        if local.settings.get("lfs.storage").is_some()
            && local.git.ask(&["config", "--local", "lfs.storage"])?.is_none()
        {
            local.git.output(&["config", "lfs.storage", "lfs"], "")?;
        }
        Ok(Self(local))
    }

    pub fn fetch_objects(&self) -> Result<()> {
        objects::fetch(&self.0)
    }

    /// Each object that any ref leads to, with one of its paths. Pointers that differ in their size name two objects.
    pub fn objects(&self) -> Result<Vec<(Object, String)>> {
        let history = scan::everything(&self.0)?;
        Ok(scan::each_pointer_once(&history).map(|version| (version.object, version.path.clone())).collect())
    }

    /// Where the object is, or would be.
    pub fn file(&self, object: Object) -> PathBuf {
        self.0.objects.path(object.oid)
    }

    pub fn expiries(&self) -> Result<BTreeMap<Oid, Expiry>> {
        records::read(&self.0.objects)
    }
}
