//! `lfs.fetchinclude` and `lfs.fetchexclude`: lists of patterns as in `.gitignore`, with commas between them.

use gix_glob::wildmatch::Mode;

#[derive(Default)]
pub struct Filter {
    pub include: String,
    pub exclude: String,
}

impl Filter {
    pub fn allows(&self, path: &str) -> bool {
        let matches_any = |list: &str| patterns(list).any(|pattern| matches(pattern, path));
        let includes_all = patterns(&self.include).next().is_none();
        (includes_all || matches_any(&self.include)) && !matches_any(&self.exclude)
    }
}

fn patterns(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(|pattern| pattern.trim().trim_end_matches(['/', '\\'])).filter(|pattern| !pattern.is_empty())
}

/// A pattern that matches a directory matches all that is in it. One without a slash matches a name at any depth.
fn matches(pattern: &str, path: &str) -> bool {
    let is_match =
        |pattern: &str, text: &str| gix_glob::wildmatch(pattern.into(), text.into(), Mode::NO_MATCH_SLASH_LITERAL);
    if !pattern.contains('/') {
        return path.split('/').any(|name| is_match(pattern, name));
    }
    let directories = path.match_indices('/').map(|(end, _)| &path[..end]);
    directories.chain([path]).any(|prefix| is_match(pattern.trim_start_matches('/'), prefix))
}
