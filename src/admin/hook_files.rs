//! Installing the hooks, and saying what to do about those that are in the way.

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use super::output::warn;
use super::targets::Report;
use crate::command_line::command_line;
use crate::repo::Repo;
use crate::text::shell_word;
use crate::upkeep::hooks::{self, HOOKS, Installation, State};

pub fn install(repo: &Repo, config_file: Option<&Path>) -> Result<Report> {
    let directory = hooks::directory(repo)?;
    let mut report = Report { lines: Vec::new(), json: json!({}), is_ok: true };
    for hook in HOOKS {
        let (outcome, advice) = match hooks::install(repo, &directory, hook, config_file)? {
            Installation::Written => ("installed", Vec::new()),
            Installation::Left(State::InPlace) => ("already in place", Vec::new()),
            Installation::Left(found) => ("not installed", advice(&directory, hook, found, config_file)?),
        };
        report.lines.push(format!("{hook}: {outcome}"));
        report.json[hook] = json!(outcome);
        if !advice.is_empty() {
            report.is_ok = false;
            report.json[format!("{hook}-advice")] = json!(advice.join("\n"));
            report.lines.extend(advice);
        }
    }
    Ok(report)
}

fn advice(directory: &Path, hook: &str, found: State, config_file: Option<&Path>) -> Result<Vec<String>> {
    let (file, call) = (directory.join(hook), format!("{} hook {hook}", command_line("git-lfs-host", config_file)?));
    Ok(match found {
        State::CallsMissing(gone) => {
            let program = command_line("git-lfs-host", None)?;
            vec![format!("{} is left as it is. In it, replace {gone} with {program}", file.display())]
        }
        _ => vec![
            format!("{} is left as it is. Make it executable, and call ours at its start:", file.display()),
            "    updates=$(cat)".to_owned(),
            format!("    printf '%s\\n' \"$updates\" | {call} || exit 1"),
            "and give \"$updates\" to the rest of it in place of its standard input.".to_owned(),
        ],
    })
}

/// For a repository that is being created, where a hook that is in the way is only worth a warning.
pub fn install_in_new(repo: &Repo, config_file: Option<&Path>) -> Result<()> {
    let report = install(repo, config_file)?;
    if !report.is_ok {
        let advice =
            format!("git's template or core.hooksPath has hooks already, so pushes to {} are not guarded", repo.name);
        warn(format!("{advice}; 'git-lfs-host hook install {}' says what to add", shell_word(repo.name.as_str())));
    }
    Ok(())
}
