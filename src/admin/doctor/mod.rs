//! `doctor`: looks for what would keep the host from working, or let the wrong people in, and says the cure.

mod account;
mod host;
mod repository;
mod sshd;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::Serialize;

use self::account::Account;
use super::output::{self, count, say};
use super::targets::{self, Targets};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// Repositories, by name or path [default: all, if host.root is set]
    #[arg(value_name = "REPO", conflicts_with = "all")]
    repos: Vec<PathBuf>,
    /// All repositories under host.root, else under the home folder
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

#[derive(Serialize)]
struct Finding {
    subject: String,
    /// `ok`, `note` for what could not be checked or may be meant, or `fault`.
    level: &'static str,
    message: String,
    cure: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(&mut self, level: &'static str, subject: &str, message: String, cure: Option<String>) {
        self.0.push(Finding { subject: subject.to_owned(), level, message, cure });
    }

    fn fault(&mut self, subject: &str, message: impl Into<String>, cure: impl Into<String>) {
        self.add("fault", subject, message.into(), Some(cure.into()));
    }

    fn note(&mut self, subject: &str, message: impl Into<String>, cure: impl Into<String>) {
        self.add("note", subject, message.into(), Some(cure.into()));
    }

    /// Says that all is well with a subject of which nothing else was said.
    fn close(&mut self, subject: &str, message: impl Into<String>) {
        if !self.0.iter().any(|finding| finding.subject == subject) {
            self.add("ok", subject, message.into(), None);
        }
    }
}

pub fn run(args: &Args, config_file: Option<&Path>) -> Result<()> {
    let mut findings = Findings::default();
    match Config::load(config_file) {
        Ok(config) => examine(args, Arc::new(config), &mut findings)?,
        Err(error) => {
            findings.fault("configuration", format!("{error:#}"), "mend the file; until then nobody is let in")
        }
    }
    if args.json {
        output::json(&findings.0)?;
    } else {
        for Finding { subject, level, message, cure } in &findings.0 {
            say(format!("{level:<5} {subject}: {message}"))?;
            cure.iter().try_for_each(|cure| say(format!("      cure: {cure}")))?;
        }
    }
    let faults = findings.0.iter().filter(|finding| finding.level == "fault").count();
    ensure!(faults == 0, "found {}", count(faults, "fault"));
    Ok(())
}

fn examine(args: &Args, config: Arc<Config>, findings: &mut Findings) -> Result<()> {
    let account = Account::serving(args.account.as_deref(), &config)?;
    host::check(&config, &account, findings);
    sshd::check(&config, &account, args.sshd_config.as_deref(), findings);
    let all = args.all || args.repos.is_empty() && config.root.as_ref().is_some_and(|root| root.is_dir());
    for repo in (Targets { repos: args.repos.clone(), all, json: false }).repos(&config)? {
        repository::check(&targets::session(config.clone(), repo)?, &account, findings);
    }
    Ok(())
}
