//! The layers of `docs/architecture.md`: imports point down, and the files of a directory form no cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::support::*;

/// The first name after each `prefix` in the code, as `b` and `c` in `a::{b::x, c}`.
fn names_after(prefix: &str, file: &Path) -> BTreeSet<String> {
    let text = read(file);
    let code = text.split("#[cfg(test)]").next().unwrap();
    let first_name = |path: &str| path.trim().chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect();
    let names = code.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').map(first_name).collect(),
        None => vec![first_name(rest)],
    });
    names.filter(|name: &String| !name.is_empty()).collect()
}

fn sources(directory: &Path) -> Vec<std::path::PathBuf> {
    files(directory).into_iter().filter(|file| file.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// The name of the file or directory directly in `directory` that holds `file`.
fn child(directory: &Path, file: &Path) -> String {
    let name = file.strip_prefix(directory).unwrap().iter().next().unwrap();
    name.to_str().unwrap().trim_end_matches(".rs").to_owned()
}

#[test]
fn no_module_imports_from_a_layer_above_it() {
    let page = read(project("docs/architecture.md"));
    let rows =
        page.split("\n## ").nth(1).unwrap().lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    let rows: Vec<&str> = rows.collect();
    let layer = |name: &str| {
        let found = rows.iter().position(|row| row.contains(&format!("`{name}`")));
        found.unwrap_or_else(|| panic!("the table of layers lacks {name}"))
    };
    let src = project("src");
    for file in sources(&src).iter().filter(|file| !file.ends_with("lib.rs") && !file.ends_with("fuzz.rs")) {
        for imported in names_after("crate::", file) {
            assert!(layer(&imported) >= layer(&child(&src, file)), "{} imports {imported}", file.display());
        }
    }
}

#[test]
fn the_files_of_a_directory_import_each_other_in_no_cycle() {
    let src = project("src");
    for directory in tree(&src).into_iter().filter(|path| path.is_dir()).chain([src.clone()]) {
        let path = directory.strip_prefix(&src).unwrap().iter().map(|part| format!("{}::", part.display()));
        let absolute = format!("crate::{}", path.collect::<String>());
        let mut imports: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
        for file in sources(&directory) {
            let name = child(&directory, &file);
            let mut imported = names_after(&absolute, &file);
            if file.parent() == Some(&directory) && name != "mod" && directory != src {
                imported.extend(names_after("super::", &file));
            }
            imported.remove(&name);
            imports.entry(name).or_default().extend(imported);
        }
        // A name that is no file's comes from mod.rs, which declares every file, so it is never resolved.
        while let Some(free) = imports.iter().find(|(_, imported)| imported.is_empty()).map(|(name, _)| name.clone()) {
            imports.remove(&free);
            imports.values_mut().for_each(|imported| _ = imported.remove(&free));
        }
        assert!(imports.is_empty(), "in {}: {imports:?}", directory.display());
    }
}
