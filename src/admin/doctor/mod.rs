//! `doctor`: looks for what would keep the host from working, or let the wrong people in, and says the fix.

mod account;
mod findings;
mod host;
mod http;
mod logins;
mod maintenance;
mod ownership;
mod repository;
mod rules;
pub mod safe_path;
mod sshd;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use self::account::Account;
use self::findings::{Finding, Findings};
use super::output::{self, say};
use super::targets::Targets;
use crate::access::Caller;
use crate::config::Config;
use crate::repo::Root;
use crate::text::count;
use crate::upkeep::{Catalog, Repository};

#[derive(clap::Args)]
pub struct Args {
    /// Repositories, by name or path [default: all, if host.root is set]
    #[arg(value_name = "REPO", conflicts_with = "all")]
    repos: Vec<PathBuf>,
    /// All repositories under host.root, else under the home directory
    #[arg(long)]
    all: bool,
    /// The Unix account that serves them [default: the owner of host.root, else this one]
    #[arg(long, value_name = "NAME")]
    account: Option<String>,
    /// sshd's configuration, if it is not in the usual place
    #[arg(long, value_name = "FILE")]
    sshd_config: Option<PathBuf>,
    /// Print JSON: an array with one object for each finding
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, config_file: Option<&Path>) -> Result<()> {
    let mut findings = Findings::default();
    match Config::load(config_file) {
        Ok(config) => examine(args, config, &mut findings)?,
        Err(error) => {
            findings.fault("configuration", format!("{error:#}"), "fix the file; until then nobody is let in")
        }
    }
    if args.json {
        output::json(&findings.0)?;
    } else {
        for Finding { subject, level, message, fix } in &findings.0 {
            say(format!("{level:<5} {subject}: {message}"))?;
            fix.iter().try_for_each(|fix| say(format!("      fix: {fix}")))?;
        }
    }
    let faults = findings.0.iter().filter(|finding| finding.level == "fault").count();
    ensure!(faults == 0, "found {}", count(faults, "fault"));
    Ok(())
}

fn examine(args: &Args, config: Config, findings: &mut Findings) -> Result<()> {
    let account = Account::serving(args.account.as_deref(), &config)?;
    host::check(&config, &account, findings);
    http::check(&config, findings);
    let settings = sshd::check(&config, &account, args.sshd_config.as_deref(), findings);
    logins::check(&config, &account, &settings, findings);
    maintenance::check(&config, &account, findings);

    let root = Caller::root_for_admin(&config).ok();
    let is_gitolite = matches!(root, Some(Root::Gitolite(_)));
    let rules_decide = !is_gitolite && config.access_command.is_none() && !config.rules.is_empty();
    // Without host.root, repositories can be anywhere, so there is no complete list to hold the rules against.
    let has_root = config.root.as_ref().is_some_and(|root| root.is_dir());
    let every_repo = root.filter(|_| has_root || args.all).and_then(|root| root.list().ok());
    if let Some(repos) = &every_repo {
        let rules = config.rules.iter().filter(|_| rules_decide).map(|rule| ("repo", rule.pattern.as_str()));
        rules::check_patterns(rules.chain(config.space.patterns()).collect(), repos, findings);
    }
    let every_repo = every_repo.unwrap_or_default();
    rules::check_effect(&config, &every_repo, findings);
    rules::check_case(&config, &every_repo, findings);
    rules::check_anonymous(&config, &every_repo, findings);
    if Catalog::has_unfinished_change(&config) {
        let fix = "unless it is still running, run the same 'git-lfs-host repo' command again";
        findings.fault("repositories", "a rename, fork, delete or restore is not finished", fix);
    }

    let all = args.all || args.repos.is_empty() && has_root;
    for repo in (Targets { repos: args.repos.clone(), all, json: false }).repos(&config)? {
        if rules_decide && !rules::anyone_may_read(&config, &repo) {
            let fix = format!("name its users in a section such as [repo \"{}\"]", repo.name);
            findings.note(&repository::subject(&repo), "no rule lets anybody read it", fix);
        }
        let caller = Caller::from_environment(&config)?;
        repository::check(&Repository::new(&config, &caller.root, repo, caller.name()), &account, findings);
    }
    Ok(())
}
