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
use crate::text::quoted;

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
                if let Some(doubt) = near_miss(section, pattern, name, paths, &would_save) {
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
    repo: &str,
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
        } else if is_in_danger
            && matches_nothing
            && (resembles(text, &file) || text.contains(repo) && resembles(text, &format!("{repo}/{file}")))
        {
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
    let name = repository.repo.name.as_str();
    let means_its_files = pattern.trim_end_matches(['*', '/']) == name;
    means_its_files || resembles(pattern, name) || values::matches(pattern, values::pattern(&full_path))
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
        let part = corrected(part.trim_start_matches("**/"), path);
        let anywhere = if part.starts_with('/') { part.clone() } else { format!("*/{part}") };
        let extension = format!("*.{}", part.trim_start_matches('.'));
        let matches =
            |glob: &String| gix_glob::wildmatch(glob.as_str().into(), rooted.as_str().into(), Mode::IGNORE_CASE);
        !part.is_empty() && [format!("{anywhere}/*"), anywhere, extension].iter().any(matches)
    })
}

/// The pattern, with each word replaced by one of the path that it may be a slip for.
fn corrected(pattern: &str, path: &str) -> String {
    const SEPARATORS: [char; 2] = ['/', '.'];
    let correct = |piece: &str| {
        let word = piece.trim_end_matches(SEPARATORS);
        piece.replacen(word, path.split(SEPARATORS).find(|found| is_slip(word, found)).unwrap_or(word), 1)
    };
    pattern.split_inclusive(SEPARATORS).map(correct).collect()
}

/// Two letters are swapped, or a longer word has one letter too many or too few. Another letter or number is no slip:
/// `level_b` or `season2` is likely still to come.
fn is_slip(word: &str, found: &str) -> bool {
    let sorted = |text: &str| {
        let mut letters: Vec<char> = text.chars().collect();
        letters.sort_unstable();
        letters
    };
    let digits = |text: &str| text.matches(char::is_numeric).collect::<String>();
    let is_plausible =
        if word.len() == found.len() { sorted(word) == sorted(found) } else { word.len().min(found.len()) >= 4 };
    is_plausible
        && !word.contains(['*', '?'])
        && digits(word) == digits(found)
        && strsim::osa_distance(word, found) == 1
}
