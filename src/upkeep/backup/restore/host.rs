//! Restoring the host's own state, apart from the configuration.
//!
//! What had ended by the newest snapshot stays ended, whichever snapshot is restored.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::placer::Placer;
use super::selection::Selection;
use crate::access::labels;
use crate::config::Config;
use crate::sys;
use crate::upkeep::backup::gitolite::{Gitolite, IN_TREE, RC, RULES};
use crate::upkeep::backup::snapshot::{ROOT, TOKENS};
use crate::upkeep::backup::tree::Tree;
use crate::upkeep::catalog::Catalog;

/// The names that repositories have lost. This must come before any repository is back, or old tokens would work for it.
pub fn restore_names(catalog: &Catalog<'_>, selection: &Selection<'_>) -> Result<()> {
    catalog.root.retired_names()?.catch_up(&selection.newest.retired_names(), &catalog.private(""))
}

/// Records that have outlived the host are newer than any snapshot's, so then none is added. Returns the faults.
pub fn restore_tokens(
    config: &Config,
    selection: &Selection<'_>,
    placer: &Placer,
    notes: &mut Vec<String>,
) -> Result<Vec<String>> {
    let Some(directory) = labels::directory(config).ok().filter(|directory| !directory.exists()) else {
        return Ok(Vec::new());
    };
    let (tree, newest) = (selection.snapshot.host_tree()?, selection.newest);
    let is_unrevoked = |label: &Path| {
        let record = Path::new(TOKENS).join(label);
        selection.snapshot.read_unchecked(&record) == newest.read_unchecked(&record)
    };
    // They appear together, so that a repeated run does not take half of them for all.
    let draft = directory.with_extension("restore");
    let faults = placer.place(&tree, TOKENS.as_ref(), &draft, &is_unrevoked)?;
    if draft.exists() {
        sys::sync_file_system(&draft)?;
        fs::rename(&draft, &directory).with_context(|| format!("cannot make {}", directory.display()))?;
    }
    if !labels::list(config)?.is_empty() && config.http.secret_file.as_ref().is_some_and(|secret| !secret.exists()) {
        notes.push(
            "a backup has no secret, so the tokens that are listed work only if you put http.secretFile back"
                .to_owned(),
        );
    }
    Ok(faults)
}

/// The links between repositories, and gitolite. All repositories must be back, or gitolite would create empty ones.
/// Returns the faults.
pub fn finish_host(
    catalog: &Catalog<'_>,
    selection: &Selection<'_>,
    placer: &Placer,
    notes: &mut Vec<String>,
) -> Result<Vec<String>> {
    let tree = selection.snapshot.host_tree()?;
    let mut faults = placer.place(&tree, ROOT.as_ref(), &catalog.top, &|_| true)?;
    sys::sync_file_system(&catalog.top)?;
    if tree.node(Path::new(IN_TREE).join(RULES)).is_some() {
        let gitolite = Gitolite::of(&catalog.top).context("gitolite's account has no home directory")?;
        faults.extend(restore_gitolite(&gitolite, &tree, placer, notes)?);
        sys::sync_file_system(&gitolite.home)?;
        gitolite.rebuild().context("gitolite does not work yet; fix the cause, and run this command again")?;
    }
    Ok(faults)
}

fn restore_gitolite(gitolite: &Gitolite, tree: &Tree, placer: &Placer, notes: &mut Vec<String>) -> Result<Vec<String>> {
    let place = |is_wanted: &dyn Fn(&Path) -> bool| placer.place(tree, IN_TREE.as_ref(), &gitolite.home, is_wanted);
    match fs::read(gitolite.home.join(RULES)) {
        Err(_) => {}
        Ok(_) if gitolite.is_new() => {
            for file in [RC, RULES].map(|path| gitolite.home.join(path)).iter().filter(|file| file.exists()) {
                fs::rename(file, file.with_added_extension("before-restore"))?;
            }
        }
        // Rules that have outlived the repositories are newer than the snapshot's, and so are the keys beside them.
        Ok(rules) => {
            if tree.read(Path::new(IN_TREE).join(RULES)).ok().flatten() != Some(rules) {
                let saved = tree.dir.join(IN_TREE);
                notes.push(format!("kept gitolite's rules and keys, which differ from those in {}", saved.display()));
            }
            return place(&|path| path == Path::new(RC));
        }
    }
    // The rules come last, because they tell a repeated run that the rest is there.
    Ok([place(&|path| path != Path::new(RULES))?, place(&|path| path == Path::new(RULES))?].concat())
}
