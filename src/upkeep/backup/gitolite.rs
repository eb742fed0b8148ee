//! gitolite's files in the home directory. They hold the keys and the rules, and the hook that enforces those.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::trace::Traced;
use crate::upkeep::catalog::create_directories;
use crate::{accounts, sys};

/// Where they are in the host's tree.
pub const IN_TREE: &str = "gitolite";

pub const RC: &str = ".gitolite.rc";
const ADMIN_DIRECTORY: &str = ".gitolite";
const LOGS: &str = ".gitolite/logs";
pub const RULES: &str = ".gitolite/conf/gitolite.conf";

/// The account that runs gitolite.
pub struct Gitolite {
    pub home: PathBuf,
    root: PathBuf,
}

impl Gitolite {
    /// That of the root's owner if we are root, else our own. gitolite need not be set up there.
    pub fn of(root: &Path) -> Option<Self> {
        let owner = fs::metadata(root).ok()?.uid();
        let home = if sys::is_root() && owner != 0 { accounts::home_of(owner) } else { sys::home() };
        Some(Self { home: home?, root: root.to_owned() })
    }

    /// Whether it is set up, and its repositories are under the root.
    pub fn is_in_use(&self) -> bool {
        let is_under_root = |base: PathBuf| fs::canonicalize(base).is_ok_and(|base| base.starts_with(&self.root));
        self.home.join(RC).exists()
            && is_under_root(self.path_of("GL_REPO_BASE").unwrap_or(self.home.join("repositories")))
    }

    /// The paths to save, from the home directory.
    pub fn files(&self) -> Result<Vec<PathBuf>> {
        let mut paths = vec![PathBuf::from(RC)];
        for entry in fs::read_dir(self.home.join(ADMIN_DIRECTORY))? {
            paths.push(Path::new(ADMIN_DIRECTORY).join(entry?.file_name()));
        }
        paths.retain(|path| path != LOGS);
        let local_code =
            self.path_of("LOCAL_CODE").and_then(|path| Some(path.strip_prefix(&self.home).ok()?.to_owned()));
        paths.extend(local_code.filter(|path| !path.starts_with(ADMIN_DIRECTORY) && !path.as_os_str().is_empty()));
        Ok(paths)
    }

    /// Whether `gitolite setup` has run here, and nobody has added a repository since.
    pub fn is_new(&self) -> bool {
        let Ok(rules) = fs::read_to_string(self.home.join(RULES)) else { return false };
        let repos: Vec<&str> = rules.lines().filter_map(|line| line.trim().strip_prefix("repo ")).collect();
        repos == ["gitolite-admin", "testing"] && !rules.contains("include")
    }

    /// Has gitolite make all that follows from its files: compiled rules, hooks and `authorized_keys`.
    pub fn rebuild(&self) -> Result<()> {
        // gitolite refuses everyone if it cannot log.
        create_directories(&self.home.join(LOGS), &fs::metadata(self.home.join(ADMIN_DIRECTORY))?)?;
        for args in [&["compile"][..], &["setup", "--hooks-only"], &["trigger", "POST_COMPILE"]] {
            self.run(args)?;
        }
        Ok(())
    }

    fn path_of(&self, setting: &str) -> Option<PathBuf> {
        Some(self.run(&["query-rc", setting]).ok()?.trim().into())
    }

    fn run(&self, args: &[&str]) -> Result<String> {
        let mut command = Command::new("gitolite");
        command.args(args).current_dir(&self.home).env("GL_LOGFILE", "/dev/null");
        sys::run_as_owner_if_root(&mut command, &self.root);
        let output = command.traced_output().context("cannot start gitolite")?;
        let cause = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "gitolite {} failed: {}", args.join(" "), cause.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}
