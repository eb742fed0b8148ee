//! A list of names that were removed or renamed. There is one for users and one for repositories.
//!
//! A name's *generation* is how often it has been retired. A token carries the generations of its user and its
//! repository, so it never passes to whoever has one of those names next. Each line is a name, a tab, and a remark.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};

use super::settings::Config;
use crate::durable;
use crate::sys;

/// One such list, as it was read from its file.
#[derive(Default)]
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

    pub fn of_users(config: &Config) -> Result<Self> {
        Self::file_of_users(config).map_or(Ok(Self::default()), Self::read)
    }

    /// The list is beside the configuration file, so whoever can change the users can write it. A link to that file
    /// leads to the same list.
    pub fn file_of_users(config: &Config) -> Option<PathBuf> {
        let file = config.file.as_ref()?;
        Some(fs::canonicalize(file).unwrap_or_else(|_| file.clone()).with_added_extension("removed"))
    }

    /// A copy of a list, which cannot be added to.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self { file: PathBuf::new(), text: String::from_utf8_lossy(bytes).into_owned() }
    }

    pub fn file(&self) -> &Path {
        &self.file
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

    /// The name and the generation that something has come to have by renames.
    pub fn follow_renames<'a>(&'a self, mut name: &'a str, mut generation: usize) -> (&'a str, usize) {
        let mut generations: HashMap<&str, usize> = HashMap::new();
        for (retired, remark) in self.text.lines().filter_map(|line| line.split_once('\t')) {
            let count = generations.entry(retired).or_default();
            let is_ours = retired == name && *count == generation;
            *count += 1;
            if let Some(new) = remark.strip_prefix(Self::RENAMED_TO).filter(|_| is_ours) {
                (name, generation) = (new, generations.get(new).copied().unwrap_or(0));
            }
        }
        (name, generation)
    }

    /// A name and those that were renamed to it, each with the generation that it had then.
    pub fn present_and_former<'a>(&'a self, name: &'a str) -> Vec<(&'a str, usize)> {
        let lines = Vec::from_iter(self.text.lines().filter_map(|line| line.split_once('\t')));
        let mut names = vec![(name, self.generation(name))];
        for (index, &(old, remark)) in lines.iter().enumerate().rev() {
            if remark.strip_prefix(Self::RENAMED_TO) == names.last().map(|(new, _)| *new) {
                names.push((old, lines[..index].iter().filter(|(earlier, _)| *earlier == old).count()));
            }
        }
        names
    }

    /// Takes over a later version of this list. Lists only grow, so any other list is left alone.
    pub fn catch_up(self, later: &Self, like: &Path) -> Result<()> {
        let is_behind = later.text.len() > self.text.len() && later.text.starts_with(&self.text);
        if is_behind { self.write(&later.text, like) } else { Ok(()) }
    }

    /// The caller must keep other writers out. The list gets the owner of `like`, and is as readable.
    pub fn add(self, name: &str, remark: &str, like: &Path) -> Result<()> {
        let line = format!("{name}\t{remark}");
        self.write(&self.text.lines().chain([line.as_str(), ""]).collect::<Vec<_>>().join("\n"), like)
    }

    fn write(&self, text: &str, like: &Path) -> Result<()> {
        let write = || {
            let like = fs::metadata(like)?;
            let owner = (sys::is_root() || like.uid() == sys::uid()).then_some(&like);
            durable::write_as(&self.file, text, like.mode() & 0o666, owner)
        };
        write().with_context(|| format!("cannot write {}", self.file.display()))
    }
}
