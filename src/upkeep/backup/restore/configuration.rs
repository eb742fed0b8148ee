//! The first step in restoring a whole host: its configuration, and the root that this names.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::placer::{Placer, local_uid};
use super::plan::Plan;
use super::selection::Selection;
use crate::config::{self, Config, RetiredNames, edit, encoding, read};
use crate::repo::Root;
use crate::sys;
use crate::upkeep::backup::snapshot::{CONFIG, REMOVED};
use crate::upkeep::backup::tree::Tree;

/// The sections that are about people and repositories. The others describe the machine.
const PORTABLE_SECTIONS: [&str; 7] = ["user", "group", "repo", "access", "locks", "quota", "retention"];

/// A configuration that exists is newer than the snapshot's, or is meant for this machine, so it stays.
pub fn restore_configuration(
    selection: &Selection<'_>,
    flag: Option<&Path>,
    notes: &mut Vec<String>,
) -> Result<Config> {
    let (tree, file) = (selection.snapshot.host_tree()?, config::locate_or_default(flag)?);
    let (exists, saved_file) = (file.symlink_metadata().is_ok(), tree.dir.join(CONFIG));
    let saved = match tree.read(CONFIG) {
        Ok(None) => None,
        Ok(Some(_)) => Some(encoding::read(&saved_file)?),
        Err(error) if exists => {
            notes.push(format!("{error:#}"));
            None
        }
        Err(error) => bail!("{error:#}; write a configuration, or restore another snapshot"),
    };
    let config = match &saved {
        Some(text) if !exists => read::parse(text, &file)?,
        _ => Config::load(flag)?,
    };
    let placer = prepare_root(selection, &tree, &config, exists)?;
    let Some(saved) = saved else { return Ok(config) };

    let (shown, saved_shown) = (file.display(), saved_file.display());
    if !exists {
        placer.place(&tree, CONFIG.as_ref(), &file, &|_| true)?;
        sys::sync_file_system(&file)?;
        notes.push(format!("restored the configuration to {shown}"));
    } else if !config.has_rights() && read::parse(&saved, &file)?.has_rights() {
        // As after `init` on a new machine. Without the rules, every user could use every repository.
        edit::rewrite(&file, |_, text| edit::with_sections_of(text, &saved, &PORTABLE_SECTIONS))?;
        notes.push(format!(
            "added the users, rules and limits to {shown}; copy what you need of [host], [storage], [ssh], [http] and \
             [maintenance] from {saved_shown}"
        ));
    } else if encoding::read(&file)? != saved && !Plan::is_unfinished(&Root::of(&config).directory()?, selection) {
        notes.push(format!("kept {shown}, which differs from the snapshot's configuration, {saved_shown}"));
    }
    let config = Config::load(Some(&file))?;

    let [then, now] = [selection.snapshot, selection.newest]
        .map(|snapshot| RetiredNames::from_bytes(&snapshot.read_unchecked(REMOVED)));
    RetiredNames::of_users(&config)?.catch_up(&now, &file)?;
    for (user, keys) in &config.users {
        let mut names = keys.iter().map(config::keys::fingerprint).chain([user.clone()]);
        if names.any(|name| now.generation(&name) > then.generation(&name)) {
            notes.push(format!("{user}, or one of their keys, was removed after this snapshot, and has access now"));
        }
    }
    Ok(config)
}

/// Makes sure that the root exists and has no repositories, and gives it to its former owner if root has made it.
fn prepare_root(selection: &Selection<'_>, tree: &Tree, config: &Config, config_exists: bool) -> Result<Placer> {
    let (top, former) = (Root::of(config).directory()?, tree.attributes()?);
    Plan::check_root(&top, selection)?;
    let is_unowned = sys::is_root() && former.uid != 0 && !fs::metadata(&top).is_ok_and(|root| root.uid() != 0);
    if is_unowned {
        // `~` and a missing host.root both stand for the home directory of whoever runs this.
        let was_chosen =
            config_exists && config.root.is_some() || !sys::home().is_some_and(|home| top.starts_with(home));
        let account = tree.index.users.get(&former.uid).cloned().unwrap_or(format!("uid {}", former.uid));
        ensure!(
            was_chosen || top == selection.snapshot.root.0,
            "the host belonged to {account}; run this as that account"
        );
        ensure!(
            local_uid(&tree.index, former.uid).is_ok(),
            "the host belonged to {account}; create that account, or give {} to the one that takes its place",
            top.display()
        );
    }
    let is_new = !top.exists();
    fs::create_dir_all(&top).with_context(|| format!("cannot make the root {}", top.display()))?;
    let top = fs::canonicalize(top)?;
    if is_new || is_unowned {
        let placer = Placer::new(&top, selection.snapshot)?;
        placer.apply(&top, placer.localize(&tree.index, former))?;
    }
    Placer::new(&top, selection.snapshot)
}
