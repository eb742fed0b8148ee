//! Opening the backup that a snapshot goes to, and telling a new one from one whose disk is not mounted.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::config::Config;
use crate::repo::{Root, holds_repo};
use crate::upkeep::backup::directory::{Backup, Waiting, is_empty};
use crate::upkeep::catalog::existing_ancestor;
use crate::upkeep::record::Record;

/// What to do where this host has had a backup, and now has none.
#[derive(Clone, Copy, PartialEq)]
pub enum IfGone {
    Fail,
    /// Start again, unless the place looks like a bare mount point.
    StartIfDeleted,
    Start,
}

/// Also returns what there is to say about a new backup.
pub fn open(config: &Config, dir: &Path, if_gone: IfGone, waiting: Waiting<'_>) -> Result<(Backup, Vec<String>)> {
    let dir = std::path::absolute(dir)?.components().collect::<std::path::PathBuf>();
    let shown = dir.display();
    let top = fs::canonicalize(Root::of(config).directory()?)?;
    let nearest = fs::canonicalize(existing_ancestor(&dir))?;
    let (root, device) = (fs::metadata(&top)?, fs::metadata(&nearest)?.dev());
    let mut notes = Vec::new();
    if !Backup::exists(&dir) {
        // Without host.root, the root is only the home directory, which has many other things too.
        let is_in_root = nearest.starts_with(&top) && (config.root.is_some() || nearest == top && dir.exists());
        let is_in_repo = nearest.ancestors().take_while(|path| path.starts_with(&top)).any(holds_repo);
        ensure!(!is_in_root && !is_in_repo, "{shown} lies among the repositories; put the backup on another disk");
        if let Some(known_device) = Record::backup_device(config, &dir).filter(|_| if_gone != IfGone::Start) {
            ensure!(
                if_gone == IfGone::StartIfDeleted && known_device == device && !is_empty(&nearest),
                "the backup in {shown} is gone; is its disk mounted? To start again, run 'git-lfs-host backup --new {shown}'"
            );
            notes.push(format!("the backup that was in {shown} is gone, so this starts a new one"));
        }
        Backup::create(&dir, &root)?;
        if device == root.dev() {
            notes.push(format!("{shown} is on the same disk as the repositories, so copy it elsewhere too"));
        }
    }
    let backup = Backup::open_to_write(&dir, waiting)?;
    Record::remember_backup(config, &dir);
    Ok((backup, notes))
}
