//! `repo create` and `repo list`.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result, ensure};

use super::output::{self, say};
use crate::config::Config;
use crate::repo::{RepoName, Root, git};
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

pub fn run(command: Command, config: &Config) -> Result<()> {
    let root = Root::confined(config)?;
    match command {
        Command::Create { name } => create(&root, &RepoName::parse(&name)?),
        Command::List { json } => {
            let names: Vec<_> = root.list()?.into_iter().map(|repo| repo.name).collect();
            Ok(if json { output::json(&names) } else { names.iter().try_for_each(say) }?)
        }
    }
}

fn create(root: &Root, name: &RepoName) -> Result<()> {
    let top = root.folder()?;
    let owner = fs::metadata(&top).with_context(|| format!("cannot use the root {}", top.display()))?;
    let dir = top.join(format!("{name}.git"));
    ensure!(root.find(name.as_str().as_ref()).is_err() && !dir.exists(), "{name} exists already");
    let first_new = dir.ancestors().take_while(|folder| !folder.exists()).last().unwrap_or(&dir);
    git::init_bare(&dir)?;
    if sys::is_root() {
        give(first_new, &owner).with_context(|| format!("cannot give {} to the root's owner", dir.display()))?;
    }
    Ok(say(format!("created {name} in {}", dir.display()))?)
}

fn give(path: &Path, owner: &fs::Metadata) -> io::Result<()> {
    if fs::symlink_metadata(path)?.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| give(&entry?.path(), owner))?;
    }
    lchown(path, Some(owner.uid()), Some(owner.gid()))
}
