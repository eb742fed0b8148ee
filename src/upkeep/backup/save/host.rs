//! Saving the host's own state. Only files that are named here are copied, so no secret beside them can be.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::Result;

use super::scan::Scan;
use crate::access::labels;
use crate::config::RetiredNames;
use crate::upkeep::backup::gitolite::{self, Gitolite};
use crate::upkeep::backup::snapshot::{CONFIG, REMOVED, RETIRED, ROOT, TOKENS};
use crate::upkeep::backup::tree::{Attributes, Builder, Links, Node};
use crate::upkeep::catalog::Catalog;

/// Returns what could not be read.
pub fn save(tree: &mut Builder<'_>, catalog: &Catalog<'_>, scan: &Scan) -> Result<Vec<String>> {
    let (config, top) = (catalog.config, &catalog.top);
    let mut files = vec![(catalog.root.retired_names()?.file().to_owned(), RETIRED.into())];
    if let Some(file) = &config.file {
        files.push((fs::canonicalize(file)?, CONFIG.into()));
        files.push((RetiredNames::of_users(config)?.file().to_owned(), REMOVED.into()));
        let tokens = labels::directory(config)?;
        files.extend(fs::canonicalize(tokens).map(|tokens| (tokens, TOKENS.into())));
    }
    files.extend(scan.aliases.iter().map(|path| (top.join(path), Path::new(ROOT).join(path))));
    if let Some(gitolite) = Gitolite::of(top).filter(Gitolite::is_in_use) {
        for path in gitolite.files()? {
            if let Ok(file) = fs::canonicalize(gitolite.home.join(&path)) {
                files.push((file, Path::new(gitolite::IN_TREE).join(path)));
            }
        }
    }
    let mut faults = Vec::new();
    for (source, path) in files {
        faults.extend(tree.add_from(&source, &path, Links::Keep)?);
    }

    let paths = scan.repositories.iter().map(|found| &found.path).chain(&scan.aliases);
    for directory in paths.flat_map(|path| path.ancestors().skip(1)).collect::<BTreeSet<&Path>>() {
        let attributes = Attributes::of(&fs::metadata(top.join(directory))?);
        tree.add_node(&Path::new(ROOT).join(directory), Node { attributes, sha256: None, link: None });
    }
    Ok(faults)
}
