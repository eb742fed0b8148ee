//! Rules and names that are valid but probably miss their aim.

use std::collections::{BTreeMap, BTreeSet};

use super::findings::Findings;
use crate::access::rules::{self, ANONYMOUS};
use crate::admin::change::{OTHERS, other_authority};
use crate::config::{Config, Role, Rule, Who, values};
use crate::repo::Repo;
use crate::text::nearest;

const SUBJECT: &str = "rules";

/// Notes each section whose pattern matches none of the host's repositories. Each is given by its kind and its pattern.
pub fn check_patterns(sections: BTreeSet<(&str, &str)>, repos: &[Repo], findings: &mut Findings) {
    let names: Vec<_> = repos.iter().map(|repo| repo.name.as_str()).collect();
    let matches_any = |pattern| names.iter().any(|name| values::matches(pattern, name));
    for (kind, pattern) in sections.into_iter().filter(|(_, pattern)| !matches_any(pattern)) {
        let fix = match better_pattern(pattern, &names) {
            Some(better) => format!("did you mean [{kind} \"{better}\"]?"),
            None => "check the pattern, unless the repository is still to be created".into(),
        };
        findings.note(SUBJECT, format!("[{kind} \"{pattern}\"] matches no repository"), fix);
    }
}

/// A similar pattern that matches some repository.
fn better_pattern(pattern: &str, names: &[&str]) -> Option<String> {
    let pattern = pattern.trim_start_matches('/');
    for ending in ["", "/*", "/**", "*"] {
        // The last ending turns `art/*` into `art/**`.
        if ending == "*" && !pattern.ends_with('*') {
            continue;
        }
        for name in names {
            let better = in_case_of(name, pattern) + ending;
            if values::matches(&better, name) {
                return Some(better);
            }
        }
    }
    nearest(pattern, names.iter().copied()).map(str::to_owned)
}

/// The pattern, with each run of plain text in the case that it has in `name`.
fn in_case_of(name: &str, pattern: &str) -> String {
    let respell = |plain: &str| {
        let candidates = name.char_indices().filter_map(|(at, _)| name.get(at..at + plain.len()));
        let mut same = candidates.filter(|part| part.to_lowercase() == plain.to_lowercase());
        same.next().unwrap_or(plain).to_owned()
    };
    pattern.split('*').map(respell).collect::<Vec<_>>().join("*")
}

/// Notes the grants that change nothing, because another program decides, or because another rule gives more.
pub fn check_effect(config: &Config, repos: &[Repo], findings: &mut Findings) {
    let authority = other_authority(config);
    for Rule { pattern, grants } in &config.rules {
        let names =
            Vec::from_iter(repos.iter().map(|repo| &repo.name).filter(|name| values::matches(pattern, name.as_str())));
        for grant in grants.iter().filter(|grant| grant.who != Who::Anonymous) {
            let has_more = |user: &str| {
                let exceeds = |name: &&_| rules::rights(config, user, name).exceed(grant.role, grant.on_ref.is_some());
                !names.is_empty() && names.iter().all(exceeds)
            };
            let (cause, fix) = match (authority, &grant.who) {
                (Some(authority), _) => (format!("{authority} decides who has access"), "remove it".to_owned()),
                (_, Who::User(user)) if has_more(user) => {
                    (format!("another rule gives {user} more"), format!("see 'git-lfs-host access {user}'"))
                }
                (_, Who::All) if has_more(OTHERS) => {
                    ("another rule gives all users more".to_owned(), "remove it".to_owned())
                }
                (_, Who::Group(group))
                    if !config.groups[group].is_empty() && config.groups[group].iter().all(|user| has_more(user)) =>
                {
                    ("other rules give each member more".to_owned(), "see 'git-lfs-host access USER'".to_owned())
                }
                _ => continue,
            };
            let line = format!("[repo \"{pattern}\"] {} = {}", grant.role.name(), grant.who);
            findings.note(SUBJECT, format!("{line} has no effect, because {cause}"), fix);
        }
    }
}

/// Says which repositories are public, since that is the one setting whose mistakes cannot be taken back.
pub fn check_anonymous(config: &Config, repos: &[Repo], findings: &mut Findings) {
    let public = repos.iter().filter(|repo| rules::rights(config, ANONYMOUS, &repo.name).role > Role::None);
    let names: Vec<&str> = public.map(|repo| repo.name.as_str()).collect();
    if names.is_empty() {
        return;
    }
    if config.http.url.is_none() {
        findings.note(SUBJECT, "@anonymous has no effect without the HTTP API", "set http.url, and run the server");
    } else {
        let message = format!("anyone can download the objects of {} over HTTP", names.join(", "));
        findings.note(SUBJECT, message, "if that is not meant, run 'git-lfs-host revoke @anonymous PATTERN'");
    }
}

pub fn anyone_may_read(config: &Config, repo: &Repo) -> bool {
    let mut grants = config.rules.iter().filter(|rule| rule.matches(repo.name.as_str())).flat_map(|rule| &rule.grants);
    grants.any(|grant| match &grant.who {
        Who::Group(group) => !config.groups[group].is_empty(),
        Who::All | Who::Anonymous | Who::User(_) => true,
    })
}

/// Notes users, groups and repositories whose names differ only in case.
pub fn check_case(config: &Config, repos: &[Repo], findings: &mut Findings) {
    let groups = config.groups.keys().map(String::as_str).collect();
    let repos = repos.iter().map(|repo| repo.name.as_str()).collect();
    for (kind, names) in [("users", config.known_names()), ("groups", groups), ("repositories", repos)] {
        let mut spellings: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for name in names {
            spellings.entry(name.to_lowercase()).or_default().insert(name);
        }
        for same in spellings.into_values().filter(|same| same.len() > 1) {
            let message = format!("the {kind} {} differ only in case", Vec::from_iter(same).join(" and "));
            findings.note("names", message, "use one spelling, unless they are meant to be separate");
        }
    }
}
