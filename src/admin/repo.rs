//! `repo create` and `repo list`.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result, ensure};

use super::hook_files;
use super::output::{self, say, warn};
use crate::config::Config;
use crate::repo::{Repo, RepoName, Root, git};
use crate::sys;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a bare repository under the root, with the hooks that guard pushes
    Create {
        /// Its name, such as art/game
        name: String,
    },
    /// List the repositories under the root
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(command: Command, config: Config, named_file: Option<&Path>) -> Result<()> {
    let root = Root::confined(&config)?;
    match command {
        Command::Create { name } => {
            let repo = create(&root, &RepoName::parse(&name)?)?;
            let hooks = hook_files::install(&repo, named_file)?;
            if !hooks.is_ok {
                hooks.lines.iter().for_each(warn);
            }
            let branch = repo.git().ask(&["symbolic-ref", "--short", "HEAD"])?.unwrap_or_default();
            Ok(say(format!("created {} in {}, with the default branch {branch}", repo.name, repo.dir.display()))?)
        }
        Command::List { json } => {
            let names: Vec<_> = root.list()?.into_iter().map(|repo| repo.name).collect();
            Ok(if json { output::json(&names) } else { names.iter().try_for_each(say) }?)
        }
    }
}

fn create(root: &Root, name: &RepoName) -> Result<Repo> {
    let top = root.directory()?;
    let owner = fs::metadata(&top).with_context(|| format!("cannot use the root {}", top.display()))?;
    let dir = top.join(format!("{name}.git"));
    ensure!(root.find(name.as_str().as_ref()).is_err() && !dir.exists(), "{name} exists already");
    ensure!(!root.is_nested(name), "{name} would lie inside another repository");
    let first_new = dir.ancestors().take_while(|directory| !directory.exists()).last().unwrap_or(&dir);
    git::init_bare(&dir)?;
    if sys::is_root() {
        give(first_new, &owner).with_context(|| format!("cannot give {} to the root's owner", dir.display()))?;
    }
    root.at(&dir).with_context(|| format!("{} is not under the root, because of a link", dir.display()))
}

fn give(path: &Path, owner: &fs::Metadata) -> io::Result<()> {
    if fs::symlink_metadata(path)?.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| give(&entry?.path(), owner))?;
    }
    lchown(path, Some(owner.uid()), Some(owner.gid()))
}
