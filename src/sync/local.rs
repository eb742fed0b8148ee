//! The repository on this side.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::objects::LocalObjects;
use super::settings::Settings;
use crate::object::Direction;
use crate::repo::git::{Git, Setting, name_if_bare};
use crate::trace::Traced;

/// The user's repository, with its settings and its objects.
pub struct Local {
    /// Where the commands that talk to the user are run.
    directory: PathBuf,
    /// The git directory that all work trees share.
    pub common_dir: PathBuf,
    pub work_tree: Option<PathBuf>,
    pub git: Git,
    pub settings: Settings,
    pub objects: LocalObjects,
}

impl Local {
    /// Like `open`, for a mirror or its source. The user's global `lfs.storage` does not count in a bare repository,
    /// which must have its objects inside it.
    pub fn open_self_contained(directory: &Path) -> Result<Self> {
        let mut local = Self::open(directory)?;
        if local.work_tree.is_none() {
            let storage = local.git.ask(&["config", "--local", "lfs.storage"])?;
            local.objects = LocalObjects::new(local.common_dir.join(storage.as_deref().unwrap_or("lfs")));
        }
        Ok(local)
    }

    /// Adds what git-lfs takes from the committed `.lfsconfig`.
    pub fn with_lfsconfig(self) -> Result<Self> {
        Ok(Self { settings: self.settings.above_lfsconfig(&self.git, self.work_tree.as_deref())?, ..self })
    }

    /// Opens the repository that git finds from the current directory.
    pub fn here() -> Result<Self> {
        Self::open(Path::new("."))
    }

    /// Opens the repository that git finds from `directory`.
    pub fn open(directory: &Path) -> Result<Self> {
        let here = Git::new(directory.to_owned(), Setting::Client);
        // The last question prints a line only inside a work tree.
        let answer = here.output(&["rev-parse", "--git-common-dir", "--is-inside-work-tree", "--show-cdup"], "")?;
        let mut lines = answer.lines();
        let common_dir = std::path::absolute(directory.join(lines.next().context("git rev-parse printed nothing")?))?;
        let is_in_work_tree = lines.next() == Some("true");
        let top = std::path::absolute(directory.join(lines.next().unwrap_or_default()))?;
        let work_tree = is_in_work_tree.then_some(top);
        // In a subdirectory, git would list only the files below it, and by their relative paths.
        let git = Git::new(work_tree.clone().unwrap_or_else(|| directory.to_owned()), Setting::Client);
        let settings = Settings::read(&git)?;
        let objects = LocalObjects::new(common_dir.join(settings.get("lfs.storage").unwrap_or("lfs")));
        Ok(Self { directory: directory.to_owned(), common_dir, work_tree, git, settings, objects })
    }

    /// Without `refs/heads/`.
    pub fn current_branch(&self) -> Result<Option<String>> {
        let full_name = self.git.ask(&["symbolic-ref", "--quiet", "HEAD"])?;
        Ok(full_name.and_then(|name| Some(name.strip_prefix("refs/heads/")?.to_owned())))
    }

    /// The remote that git-lfs takes when none is named.
    pub fn default_remote(&self, direction: Direction) -> Result<String> {
        let branch = self.current_branch()?.unwrap_or_default();
        let for_push = [&format!("branch.{branch}.pushremote"), "remote.lfspushdefault", "remote.pushdefault"];
        let for_both = [&format!("branch.{branch}.remote"), "remote.lfsdefault"];
        let keys = for_push.into_iter().filter(|_| direction == Direction::Upload).chain(for_both);
        // A branch that follows another local one has the remote ".".
        let configured = keys.filter_map(|key| self.settings.get(key)).find(|name| *name != ".");
        Ok(match (configured, &self.settings.remotes()[..]) {
            (Some(name), _) | (None, &[name]) => name.to_owned(),
            _ => "origin".to_owned(),
        })
    }

    /// A git command that talks to the user.
    pub fn command<S: AsRef<OsStr>>(&self, args: impl IntoIterator<Item = S>) -> Command {
        let mut git = Command::new("git");
        name_if_bare(git.current_dir(&self.directory).args(args), &self.directory);
        git
    }
}

/// Runs a git command that has told the user why, if it fails. `what` names it in our own message.
pub fn run_git(what: &str, command: &mut Command) -> Result<()> {
    let status = command.traced_status().context("cannot start git")?;
    ensure!(status.success(), "{what} failed with {status}");
    Ok(())
}
