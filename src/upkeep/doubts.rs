//! Finds `[retention]` sections that probably keep less of a repository than their author meant.
//!
//! A pattern that matches nothing is harmless by itself, and is usual in a section for many repositories. It is doubtful
//! if it nearly matches a file that the other sections would keep less of.

use anyhow::{Result, bail};
use gix_glob::pattern::Case;
use gix_glob::wildmatch::Mode;

use super::needs::Run;
use super::repository::Repository;
use crate::config::{CURLY_QUOTES, PathPattern, Retention, values};
use crate::text::{nearest, quoted};

/// Fails with the first doubt and its line. `paths` are those of all LFS files in the repository's history.
pub fn check(repository: &Repository<'_>, paths: &[Vec<u8>], run: &mut Run) -> Result<()> {
    let (config, name, sections) = (repository.config, repository.repo.name.as_str(), repository.retention());
    let refuse = |line: usize, doubt: String| {
        let file = config.file.as_deref().unwrap_or("".as_ref()).display();
        bail!("{file}, line {line}: {doubt}; nothing expires here until that line is changed")
    };
    for warning in &config.warnings {
        if sections.iter().any(|section| Some(section.line) == warning.weakens_section) {
            return refuse(warning.line, format!("{}; {}", warning.message, warning.fix));
        }
    }
    // Whether a file would be better off if the section covered it.
    let would_save = |section: &Retention, path: &[u8]| {
        let mut covering = sections.iter().filter(|other| other.covers(path)).peekable();
        covering.peek().is_some() && !covering.any(|other| other.keeps_as_much_as(section))
    };
    for section in &config.space.retention {
        if values::matches(&section.pattern, name) {
            for pattern in &section.paths {
                if let Some(doubt) = near_miss(section, pattern, paths, &would_save) {
                    return refuse(pattern.line, format!("retention.path: {doubt}"));
                }
            }
        } else if resembles_name(&section.pattern, repository)
            && paths.iter().any(|path| section.covers(path) && would_save(section, path))
            && !run.needs_of(repository)?.names().any(|other| values::matches(&section.pattern, other.as_str()))
        {
            let doubt =
                format!("[retention \"{}\"] matches no repository, but may be meant for {name}", section.pattern);
            return refuse(section.line, format!("{doubt}; correct its pattern, or remove the section"));
        }
    }
    Ok(())
}

fn near_miss(
    section: &Retention,
    pattern: &PathPattern,
    paths: &[Vec<u8>],
    would_save: &dyn Fn(&Retention, &[u8]) -> bool,
) -> Option<String> {
    let (text, shown) = (&pattern.text, quoted(&pattern.text));
    let matches_nothing = !paths.iter().any(|path| pattern.matches(path, Case::Sensitive));
    paths.iter().filter(|path| !section.covers(path)).find_map(|path| {
        let file = String::from_utf8_lossy(path);
        let mut directories = file.match_indices('/').map(|(end, _)| &file[..end]);
        let is_in_danger = would_save(section, path);
        if !text.ends_with("/*")
            && (matches_nothing || is_in_danger)
            && let Some(directory) =
                directories.find(|directory| pattern.matches(directory.as_bytes(), Case::Sensitive))
        {
            let better = quoted(&format!("{directory}/**"));
            Some(format!(
                "{shown} matches the directory of {}, but a pattern covers only files; write {better}",
                quoted(&file)
            ))
        } else if is_in_danger && pattern.matches(path, Case::Fold) {
            Some(format!("{shown} misses {} only by letter case; add a line for that spelling", quoted(&file)))
        } else if is_in_danger && matches_nothing && resembles(text, &file) {
            Some(format!(
                "{shown} matches no file, but may be meant for {}; write it as in .gitattributes",
                quoted(&file)
            ))
        } else {
            None
        }
    })
}

fn resembles_name(pattern: &str, repository: &Repository<'_>) -> bool {
    let full_path = repository.repo.dir.to_string_lossy();
    let pattern = pattern.trim_start_matches('/');
    resembles(pattern, repository.repo.name.as_str()) || values::matches(pattern, values::pattern(&full_path))
}

/// Whether the pattern would match by the rules of a shell, of Windows or of `.gitignore`, or but for a typing error.
fn resembles(pattern: &str, path: &str) -> bool {
    let mut pattern = pattern.replace('\\', "/");
    if let Some((before, rest)) = pattern.split_once('{')
        && let Some((choices, after)) = rest.split_once('}')
    {
        pattern = choices.split(',').map(|choice| format!("{before}{choice}{after}")).collect::<Vec<_>>().join("|");
    }
    let rooted = format!("/{path}");
    let parts = pattern.split(|c: char| c == '|' || c == ',' || c.is_whitespace()).chain([pattern.as_str()]);
    let mut parts = parts.map(|part| part.trim_matches('\'').trim_matches(CURLY_QUOTES).trim_start_matches("./"));
    parts.any(|part| {
        let anywhere = if part.starts_with('/') { part.to_owned() } else { format!("*/{part}") };
        let extension = format!("*.{}", part.trim_start_matches('.'));
        let matches =
            |glob: &String| gix_glob::wildmatch(glob.as_str().into(), rooted.as_str().into(), Mode::IGNORE_CASE);
        !part.is_empty()
            && ([format!("{anywhere}/*"), anywhere, extension].iter().any(matches) || is_mistyped(part, path))
    })
}

/// Whether the path has a near twin of each of the pattern's plain parts. Numbers must be the same, because `season2`
/// beside `season1` is no slip.
fn is_mistyped(pattern: &str, path: &str) -> bool {
    let digits = |text: &str| text.matches(char::is_numeric).collect::<String>();
    let plain: Vec<&str> =
        pattern.trim_start_matches('/').split('/').take_while(|part| !part.contains(['*', '?', '['])).collect();
    let found: Vec<&str> = path.split('/').take(plain.len()).collect();
    let is_twin = |(part, found): (&&str, &&str)| digits(part) == digits(found) && nearest(part, [*found]).is_some();
    plain != found && plain.len() == found.len() && plain.iter().zip(&found).all(is_twin)
}
