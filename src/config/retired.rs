//! A list of names that were removed or renamed. There is one for users and one for repositories.
//!
//! A name's *generation* is how often it has been retired. A token carries the generations of its user and its
//! repository, so it never passes to whoever has one of those names next. Each line is a name, a tab, and a remark.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::settings::Config;
use crate::sys;

pub struct RetiredNames {
    file: PathBuf,
    text: String,
}

impl RetiredNames {
    /// The remark for a rename is this and the new name.
    pub const RENAMED_TO: &str = "renamed to ";

    /// The error does not name the path, because clients see it.
    pub fn read(file: PathBuf) -> Result<Self> {
        let text = match fs::read_to_string(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            outcome => outcome.context("the server cannot read its list of removed names")?,
        };
        Ok(Self { file, text })
    }

    /// The list beside the configuration file, which whoever can change the users can write. A link to that file leads
    /// to the same list.
    pub fn of_users(config: &Config) -> Result<Self> {
        match &config.file {
            Some(file) => {
                let file = fs::canonicalize(file).unwrap_or_else(|_| file.clone());
                Self::read(file.with_added_extension("removed"))
            }
            None => Ok(Self { file: PathBuf::new(), text: String::new() }),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    /// One for each time that the name was retired, oldest first.
    pub fn remarks<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.text.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix('\t'))
    }

    /// The name that was given in place of this one, if it was last retired by a rename.
    pub fn new_name<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.remarks(name).last()?.strip_prefix(Self::RENAMED_TO)
    }

    pub fn generation(&self, name: &str) -> usize {
        self.remarks(name).count()
    }

    /// The caller must keep other writers out. The list gets the owner of `like`, and is as readable.
    pub fn add(self, name: &str, remark: &str, like: &Path) -> Result<()> {
        let write = || {
            let like = fs::metadata(like)?;
            let line = format!("{name}\t{remark}");
            let text = self.text.lines().chain([line.as_str(), ""]).collect::<Vec<_>>().join("\n");
            let owner = (sys::is_root() || like.uid() == sys::uid()).then_some(&like);
            sys::synced_temporary_file(&self.file, text, like.mode() & 0o666, owner)?.persist(&self.file)?;
            File::open(self.file.parent().unwrap_or(&self.file))?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", self.file.display()))
    }
}
