//! One repository: permissions, its store, free space and hooks.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::HumanBytes;

use super::account::{Account, READ, RUN, WRITE};
use super::findings::Findings;
use super::ownership;
use crate::repo::Repo;
use crate::store::Area;
use crate::text::{shell_word, use_of_quota};
use crate::upkeep::Repository;
use crate::upkeep::hooks::{self, HOOKS, State};

pub fn subject(repo: &Repo) -> String {
    format!("repository {}", repo.name)
}

pub fn check(repository: &Repository<'_>, serving: &Account, findings: &mut Findings) {
    let (repo, subject) = (&repository.repo, &subject(&repository.repo));
    let dir = shell_word(&repo.dir.to_string_lossy());
    // Where root owns the root, people have accounts of their own.
    let owner = fs::metadata(&repo.dir).map_or(0, |dir| dir.uid());
    let account = if serving.uid == 0 { Account::of(owner) } else { serving.clone() };
    let closed = if account.may(READ | WRITE | RUN, &repo.dir) {
        unusable(&account, &repo.dir.join("lfs"))
    } else {
        Some(repo.dir.clone())
    };
    if let Some(path) = closed {
        let fix = format!("chown -R {} {dir} && chmod -R u+rwX {dir}", account.uid);
        findings.fault(subject, format!("{} cannot use {}", account.name, path.display()), fix);
    }
    ownership::check(repo, &account, subject, findings);
    if let Err(error) = check_store(repository, subject, findings) {
        findings.fault(subject, "its store cannot be used", format!("{error:#}"));
    }
    match hooks::directory(repo) {
        Ok(directory) => HOOKS.iter().for_each(|hook| check_hook(repository, &directory, hook, findings)),
        Err(error) => findings.fault(subject, format!("{error:#}"), "fix the repository's git configuration"),
    }
    if let Ok(Some(branch)) = unborn_default(repo) {
        let fix = format!("git --git-dir {dir} symbolic-ref HEAD {}", shell_word(&branch));
        findings.note(subject, "its default branch does not exist, so a clone checks nothing out", fix);
    }
    findings.close(subject, "permissions, store, free space and hooks are in order");
}

fn check_hook(repository: &Repository<'_>, directory: &Path, hook: &str, findings: &mut Findings) {
    let (config, subject) = (repository.config, &subject(&repository.repo));
    let fix = format!("git-lfs-host hook install {}", shell_word(repository.repo.name.as_str()));
    let lacking = |effect: &str| format!("no {hook} hook calls git-lfs-host, so {effect}");
    match hooks::state(directory, hook) {
        State::InPlace => {}
        State::CallsMissing(program) => {
            let effect = if hook == "pre-receive" { "every push may be refused" } else { "it may fail" };
            findings.fault(subject, format!("its {hook} hook calls {program}, which is gone, so {effect}"), fix);
        }
        State::DoesNotCall if hook == "pre-receive" => findings.fault(subject, lacking("pushes are not guarded"), fix),
        State::DoesNotCall if config.locks.release_on_push => {
            findings.fault(subject, lacking("pushes release no locks"), fix)
        }
        State::DoesNotCall if !repository.retention().is_empty() => {
            findings.note(subject, lacking("expire is not safe beside a push that outlasts its grace period"), fix)
        }
        State::DoesNotCall if config.audit.is_some() => findings.note(subject, lacking("pushes are not logged"), fix),
        State::DoesNotCall => {}
    }
}

/// The branch that HEAD had best name, if there is one and HEAD names none.
fn unborn_default(repo: &Repo) -> Result<Option<String>> {
    let git = repo.git();
    if git.ask(&["rev-parse", "--quiet", "--verify", "HEAD"])?.is_some() {
        return Ok(None);
    }
    Ok(git.branches()?.into_iter().min_by_key(|branch| !branch.is_default).map(|branch| branch.name))
}

fn check_store(repository: &Repository<'_>, subject: &str, findings: &mut Findings) -> Result<()> {
    let store = repository.store()?;
    store.entries(Area::Objects)?;
    store.locks().all()?;
    store.locks().check_mutual_exclusion()?;
    let least = repository.config.storage.min_free;
    if let Some(free) = store.free_space()?.filter(|&free| free <= least) {
        let (free, least) = (HumanBytes(free), HumanBytes(least));
        let message = format!("{free} are free, and storage.minFree is {least}, so uploads are refused");
        findings.fault(subject, message, "make room on the disk, or run git-lfs-host gc");
    }
    let name = repository.repo.name.as_str();
    if let Some(size) = repository.config.space.quota_for(name) {
        let used = store.quota().measure()?;
        if u128::from(used) * 10 >= u128::from(size) * 9 {
            let fix = format!("raise the quota, or see 'git-lfs-host usage {} --by path'", shell_word(name));
            findings.note(subject, format!("it uses {}", use_of_quota(used, size)), fix);
        }
    }
    Ok(())
}

/// The first file or directory from here down that the account cannot use.
fn unusable(account: &Account, path: &Path) -> Option<PathBuf> {
    let is_directory = fs::symlink_metadata(path).ok()?.is_dir();
    let is_changed_in_place =
        ["host/gate", "host/flock", "host/quota", "host/former-tips"].iter().any(|name| path.ends_with(name));
    let rights = if is_directory {
        READ | WRITE | RUN
    } else if is_changed_in_place {
        READ | WRITE
    } else {
        READ
    };
    if !account.has(rights, path) && path.exists() {
        return Some(path.to_owned());
    }
    if !is_directory {
        return None;
    }
    fs::read_dir(path).ok()?.flatten().find_map(|entry| unusable(account, &entry.path()))
}
