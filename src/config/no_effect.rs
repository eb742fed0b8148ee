//! Finds settings that can have no effect, because of what the rest of the file says.

use super::settings::{Config, Stale, Warning, Who};
use super::syntax::{Entry, Section};
use super::{encoding, lenient, syntax, values};

/// Only `doctor` asks, so this reads the file again and costs a connection nothing.
pub fn find(config: &Config) -> Vec<Warning> {
    let text = config.file.as_ref().and_then(|file| encoding::read(file).ok()).unwrap_or_default();
    let sections = syntax::sections(&lenient::to_strict(&text)).unwrap_or_default();
    let entries: Vec<(&Section, &Entry)> =
        sections.iter().flat_map(|section| section.entries.iter().map(move |entry| (section, entry))).collect();
    let mut warnings = Vec::new();
    for (index, &(section, entry)) in entries.iter().enumerate() {
        let later = entries[index + 1..].iter().find(|later| overrides(**later, (section, entry)));
        let (cause, fix) = match (later, unmet_need(config, section, entry)) {
            (Some((_, later)), _) => (format!("line {} overrides it", later.line), "remove one of the two"),
            (None, Some((cause, fix))) => (cause.to_owned(), fix),
            (None, None) => continue,
        };
        let message = format!("{}.{}: it has no effect, because {cause}", section.name, entry.key);
        warnings.push(Warning { line: entry.line, message, fix, weakens_section: None });
    }
    warnings
}

fn overrides((later_section, later): (&Section, &Entry), (section, entry): (&Section, &Entry)) -> bool {
    if later_section.name != section.name || !later.is(&entry.key) {
        return false;
    }
    match (&later_section.subsection, &section.subsection) {
        (Some(wide), Some(narrow)) if section.name == "quota" => {
            let (wide, narrow) = (values::pattern(wide), values::pattern(narrow));
            // `art/*` matches the text `art/**`, but not all that this stands for.
            values::same_pattern(wide, narrow)
                || wide == "**"
                || !narrow.contains(['*', '?', '[']) && values::matches(wide, narrow)
        }
        // In a section without a name, a second value replaces the first, apart from the two lists of `[locks]`.
        (None, None) => !entry.is("branches") && !entry.is("independent"),
        _ => false,
    }
}

/// What is missing, and the fix.
fn unmet_need(config: &Config, section: &Section, entry: &Entry) -> Option<(&'static str, &'static str)> {
    let is_granted = |who: Who| config.rules.iter().flat_map(|rule| &rule.grants).any(|grant| grant.who == who);
    let is_in_s3 = config.storage.url.is_some();
    Some(match (section.name.as_str(), entry.key.to_ascii_lowercase().as_str()) {
        ("locks", "branches" | "independent") if config.locks.stale == Stale::Allow => {
            ("locks.stale is allow", "set locks.stale to warn or refuse")
        }
        ("storage", "credentialsfile" | "instancecredentials" | "redirect" | "timeout") if !is_in_s3 => {
            ("there is no storage.url", "set storage.url, or remove that line")
        }
        ("storage", "fsync" | "minfree") if is_in_s3 => ("the objects are in S3", "remove that line"),
        ("storage", "redirect") | ("http", _) if config.http.url.is_none() => {
            ("there is no http.url", "set http.url and run the server, or remove that line")
        }
        ("http", "anonymousrate") if !is_granted(Who::Anonymous) => ("no rule names @anonymous", "remove that line"),
        ("maintenance", "keep") if config.maintenance.backup.is_none() => {
            ("there is no maintenance.backup", "set maintenance.backup, or remove that line")
        }
        ("maintenance", "expire") if config.maintenance.expire && config.space.retention.is_empty() => {
            ("there is no [retention] section", "add one, or remove that line")
        }
        ("group", _) if !is_granted(Who::Group(section.subsection.clone()?)) => {
            ("no rule names this group", "give it a role with 'git-lfs-host grant'")
        }
        _ => return None,
    })
}
