//! expire: old versions that no `[retention]` section keeps go to gc's trash, and a record of each stays.
//!
//! # Why expire cannot leave a tip without its objects
//!
//! It moves objects just as gc does, so one that was uploaded or claimed within the grace period stays, whatever the dates
//! of its commits. But a push can make an old version current without offering it. So the hooks claim every object that a
//! push brings to a tip:
//!
//! - If the claim comes before expire has the operation lock, the object is too new and stays.
//! - If it comes later, it finds the object's record, which is written before the object moves. The hook then brings
//!   the object back from the trash, or refuses the push.
//! - With a grace period shorter than the push, the claim can be too old. So expire reads the tips again at its end, the
//!   post-receive hook claims again, and whichever of the two comes last brings the object back.
//!
//! The hooks of a repository that uses this store, through `.lfsconfig` or as a submodule, claim objects here too. Where
//! they cannot, gc finds the new tip and takes its objects out of the trash.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;

use super::catalog::Catalog;
use super::hooks::{self, HOOKS, State};
use super::needs::Run;
use super::repository::{Progress, Repository};
use super::retention::{self, Unkept};
use super::trash::{self, Claims};
use super::{doubts, former_tips};
use crate::config::{Config, Retention};
use crate::expiry::Expiry;
use crate::object::{Object, Oid};
use crate::repo::Repo;
use crate::repo::id::CommitId;
use crate::repo::timeline::Timeline;
use crate::repo::tip_walk::Tip;
use crate::store::{Entry, Intent, Store};
use crate::sys;
use crate::text::shell_word;

/// A stored object that is due to expire, at the newest place where history has it.
pub struct Version {
    pub entry: Entry,
    pub path: String,
    pub commit: CommitId,
    /// `None` if git cannot read the commit's date.
    pub date: Option<Timestamp>,
    rule: String,
}

/// What is due to expire.
pub struct Plan {
    /// Sorted by path, and then newest first.
    pub versions: Vec<Version>,
    /// Why another repository may need some of them, if there is such a doubt.
    pub doubt: Option<String>,
    cutoff: Timestamp,
}

/// A plan that may be carried out. Only `guard` makes one.
pub struct GuardedPlan {
    plan: Plan,
    /// What the administrator should know about the hooks.
    pub note: Option<String>,
}

impl GuardedPlan {
    pub fn due(&self) -> usize {
        self.plan.versions.len()
    }
}

/// Reads the history as far as this repository's sections need it.
pub fn read_timeline(repository: &Repository<'_>, now: Timestamp) -> Result<Timeline> {
    Timeline::read(&repository.repo.git(), earliest_time_of_interest(repository, now).unwrap_or(i64::MAX))
}

/// `None` if none of the repository's sections goes by time.
fn earliest_time_of_interest(repository: &Repository<'_>, now: Timestamp) -> Option<i64> {
    repository.retention().iter().filter_map(|section| section.earliest_time_of_interest(now)).min()
}

/// Finds what is due, and changes nothing. The timeline must have been read after the run began.
pub fn plan(repository: &Repository<'_>, timeline: &Timeline, grace: Duration, run: &mut Run) -> Result<Plan> {
    if let Some(kind) = repository.repo.git().incompleteness()? {
        bail!("this repository is {kind}, so its history is incomplete, and nothing can expire");
    }
    check_rules_are_current(repository)?;
    doubts::check(repository, &timeline.paths, run)?;
    let (store, sections, now) = (repository.store()?, repository.retention(), run.started);
    let cutoff = now - grace;
    let unkept = retention::unkept(timeline, &sections, &paths_on_branches(repository, now)?, now);
    let claimed = Claims::read(store, cutoff)?.current;
    let oids: Vec<Oid> = unkept.keys().copied().filter(|oid| !claimed.contains(oid)).collect();
    let mut due: Vec<Entry> =
        store.entries_among(&oids)?.into_iter().filter(|entry| entry.modified <= cutoff).collect();
    if due.is_empty() {
        return Ok(Plan { versions: Vec::new(), doubt: None, cutoff });
    }
    let needs = run.needs_of(repository)?;
    let was_recently_at_tip = |oid: Oid| {
        needs.at_tip_until(oid).zip(unkept[&oid].kept_if_at_tip_since).is_some_and(|(until, since)| until >= since)
    };
    due.retain(|entry| !needs.forbids_expiry(entry.oid) && !was_recently_at_tip(entry.oid));

    let mut rules = HashMap::new();
    let describe = |entry: Entry| {
        let Unkept { path, commit, .. } = unkept[&entry.oid];
        let rule = rules.entry(path).or_insert_with(|| describe_sections(&sections, path)).clone();
        let (path, date) = (String::from_utf8_lossy(path).into_owned(), Timestamp::from_second(commit.time).ok());
        Version { entry, path, commit: commit.id, date, rule }
    };
    let mut versions: Vec<Version> = due.into_iter().map(describe).collect();
    versions.sort_by(|a, b| (&a.path, b.date, a.entry.oid).cmp(&(&b.path, a.date, b.entry.oid)));
    Ok(Plan { versions, doubt: needs.doubt(), cutoff })
}

/// A rename moves a repository and then its sections, and this run may have begun in between.
fn check_rules_are_current(repository: &Repository<'_>) -> Result<()> {
    Catalog::check_not_moving(repository.config, &repository.repo)?;
    let now = Config::load(repository.config.file.as_deref())?;
    let [then, now] = [repository.config, &now].map(|config| {
        config.space.retention_for(repository.repo.name.as_str()).iter().map(ToString::to_string).collect::<Vec<_>>()
    });
    ensure!(then == now, "its [retention] sections have just changed; run the command again");
    Ok(())
}

/// Until when each path was at the tip of a branch. This is empty unless a section has `deleted`.
fn paths_on_branches(repository: &Repository<'_>, now: Timestamp) -> Result<HashMap<Vec<u8>, i64>> {
    let mut paths = HashMap::new();
    let starts = repository.retention().into_iter().filter_map(|section| Some(section.deleted.as_ref()?.start(now)));
    let Some(since) = starts.min() else { return Ok(paths) };
    let git = repository.repo.git();
    let refs = git.refs()?;
    let mut tips: Vec<Tip> = refs.iter().map(Tip::from).collect();
    tips.extend(former_tips::read(repository.store()?.disk(), &git, &refs, since)?);
    tips.retain(|tip| tip.ref_name.starts_with("refs/heads/"));
    git.walk_tips(&tips, &mut |tip, path, _| {
        let until = paths.entry(path.to_vec()).or_insert(tip.until);
        *until = tip.until.max(*until);
    })?;
    Ok(paths)
}

fn describe_sections(sections: &[&Retention], path: &[u8]) -> String {
    sections.iter().filter(|section| section.covers(path)).map(ToString::to_string).collect::<Vec<_>>().join(" and ")
}

/// Installs the hooks, which alone can keep a push from making an expired version current. Where that fails and anything is
/// due, so does this, unless it is forced.
pub fn guard(repository: &Repository<'_>, plan: Plan, config_file: Option<&Path>, force: bool) -> Result<GuardedPlan> {
    let goes_by_time = earliest_time_of_interest(repository, plan.cutoff).is_some();
    if goes_by_time {
        former_tips::observe(repository.store()?.disk(), &repository.repo.git())?;
    }
    let install = || install_hooks(&repository.repo, config_file, force);
    let note = match plan.versions.is_empty() {
        false => install()?,
        // The hooks also record when a version leaves a tip, which must begin before anything is due.
        true if goes_by_time => install().unwrap_or_else(|error| Some(format!("{error:#}"))),
        true => None,
    };
    Ok(GuardedPlan { plan, note })
}

/// Returns a note unless both were there.
fn install_hooks(repo: &Repo, config_file: Option<&Path>, force: bool) -> Result<Option<String>> {
    let directory = hooks::directory(repo)?;
    let calls_ours = |hook| hooks::state(&directory, hook) == State::InPlace;
    if HOOKS.into_iter().all(calls_ours) {
        return Ok(None);
    }
    let news = if calls_ours("pre-receive") { "" } else { "installed the hook that guards pushes, but " };
    // --force may have been given for another reason, so it is no cause to leave the hooks out.
    let installed = HOOKS.iter().try_for_each(|hook| hooks::install(repo, &directory, hook, config_file).map(drop));
    let advice = format!("'git-lfs-host hook install {}' says what to add to it", shell_word(repo.name.as_str()));
    let note = match HOOKS.map(calls_ours) {
        [true, true] => {
            "installed the hooks that guard pushes, so that none can leave a tip without its objects".into()
        }
        // Many repositories have one of their own, and with a grace period of the usual length nothing depends on ours.
        [true, false] => format!(
            "{news}no post-receive hook calls ours, so a push that takes longer than --grace could leave a tip \
             without its objects until the next gc; {}",
            installed.map_or_else(|error| format!("{error:#}"), |()| advice)
        ),
        [false, _] if force => "pushes are not guarded, so one could leave a tip without its objects".into(),
        [false, _] => {
            installed?;
            bail!("its pre-receive hook does not call ours, so a push could leave a tip without its objects; {advice}")
        }
    };
    Ok(Some(note))
}

/// Returns the versions that have expired.
pub fn apply(repository: &Repository<'_>, guarded: GuardedPlan, progress: Progress<'_>) -> Result<Vec<Version>> {
    let Plan { mut versions, cutoff, .. } = guarded.plan;
    let store = repository.store()?;
    let entries: Vec<Entry> = versions.iter().map(|version| version.entry).collect();
    let expired_at = sys::now();
    let records: Vec<Expiry> = versions
        .iter()
        .map(|Version { entry, rule, .. }| Expiry { oid: entry.oid, size: entry.size, expired_at, rule: rule.clone() })
        .collect();

    let lock = store.begin_operation(repository.actor, Intent::CollectGarbage)?;
    lock.step(&mut || store.expiries().add(&records))?;
    let moved = trash::move_if_still_old(store, &*lock, &entries, cutoff, progress);
    // This is due even after a failure, because some objects may have moved. If git fails now, any may be needed.
    let current = repository.repo.git().current_objects();
    let mut needed_again: HashSet<Oid> = entries.iter().map(|entry| entry.oid).collect();
    if let Ok(current) = &current {
        needed_again = &needed_again & &current.keys().map(|object| object.oid).collect();
    }
    trash::restore_oids(store, &needed_again)?;
    current?;

    let expired: HashSet<Oid> =
        moved?.iter().map(|entry| entry.oid).filter(|oid| !needed_again.contains(oid)).collect();
    // An object that we have not moved may be gone all the same, by another expire. Then its record must stay.
    let others: Vec<Oid> = entries.iter().map(|entry| entry.oid).filter(|oid| !expired.contains(oid)).collect();
    store.expiries().forget(store.entries_among(&others)?.iter().map(|entry| entry.oid))?;
    versions.retain(|version| expired.contains(&version.entry.oid));
    Ok(versions)
}

/// Claims the objects, and brings back those that have expired. Returns the expired ones that the trash no longer has.
pub fn revive(store: &Store, objects: &[Object]) -> Result<Vec<(Object, Expiry)>> {
    let lacking = |objects: &[Object]| -> Result<Vec<Object>> {
        let claimed = if objects.is_empty() { Vec::new() } else { store.objects().claim(objects)? };
        Ok(objects.iter().zip(claimed).filter(|(_, is_stored)| !is_stored).map(|(object, _)| *object).collect())
    };
    let mut expired = lacking(objects)?;
    let records = if expired.is_empty() { Default::default() } else { store.expiries().all()? };
    expired.retain(|object| records.contains_key(&object.oid));
    trash::restore_oids(store, &expired.iter().map(|object| object.oid).collect())?;
    Ok(lacking(&expired)?.into_iter().map(|object| (object, records[&object.oid].clone())).collect())
}
