//! When each commit stopped being a tip on this server. A commit's own date does not say that: a branch can stay on an
//! old commit for years, and be moved on today.
//!
//! The pre-receive hook adds a line `TIME REF ID` to a log before a ref leaves `ID`. For refs that move past the hook,
//! `expire` remembers the tips that it has seen, and takes one that is gone by its next run to have left just then.
//!
//! `git gc` may prune a commit that no ref leads to any more. Lines of the form `TIME REF ^ID` name the commits at which
//! its history met the remaining refs. They stand in for it, because they have the files that it did not change.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use crate::repo::git::Git;
use crate::repo::id::{GitId, range};
use crate::repo::refs::{Ref, Update};
use crate::repo::tip_walk::Tip;
use crate::store::disk::{Disk, Note};
use crate::sys;

struct Line {
    tip: Tip,
    is_stand_in: bool,
}

fn format_line(time: i64, ref_name: &str, id: &str) -> String {
    format!("{time} {ref_name} {id}\n")
}

fn parse_line(line: &str) -> Option<Line> {
    let [time, ref_name, word] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
    let id = word.strip_prefix('^').unwrap_or(word);
    let tip = Tip { id: GitId::parse(id).ok()?, ref_name: ref_name.to_owned(), until: time.parse().ok()? };
    Some(Line { tip, is_stand_in: id != word })
}

fn read_lines(disk: &Disk, note: Note) -> Result<Vec<Line>> {
    Ok(String::from_utf8_lossy(&disk.read_note(note)?.unwrap_or_default()).lines().filter_map(parse_line).collect())
}

/// Logs the tips that the updates are about to leave. With a `git`, it also looks for their stand-ins.
pub fn record(disk: &Disk, updates: &[Update], git: Option<&Git>) -> Result<()> {
    let now = sys::now().as_second();
    let left: Vec<(&str, &str)> =
        updates.iter().filter_map(|update| Some((&*update.name, update.old.as_deref()?))).collect();
    // A stand-in counts as a branch's if it may be one.
    let Some(ref_name) = left.iter().map(|(name, _)| *name).min_by_key(|name| !name.starts_with("refs/heads/")) else {
        return Ok(());
    };
    let mut lines: String = left.iter().map(|(name, id)| format_line(now, name, id)).collect();
    if let Some(git) = git {
        let mut remaining: HashMap<String, Option<GitId>> =
            git.refs()?.into_iter().map(|found| (found.name, Some(found.id))).collect();
        remaining.extend(updates.iter().map(|update| (update.name.clone(), update.new)));
        let range = range(left.iter().map(|(_, id)| id), remaining.values().flatten());
        let dropped = git.output(&["rev-list", "--stdin", "--boundary"], &range)?;
        let boundary = dropped.lines().filter_map(|line| line.strip_prefix('-'));
        lines.extend(boundary.map(|id| format_line(now, ref_name, &format!("^{id}"))));
    }
    Ok(disk.append_to_note(Note::FormerTips, &lines)?)
}

/// The tips that were left at `since` or later. `refs` must have been read before this call.
pub fn read(disk: &Disk, git: &Git, refs: &[Ref], since: i64) -> Result<Vec<Tip>> {
    let mut log = read_lines(disk, Note::FormerTips)?;
    let unlogged = unlogged(disk, &log, refs)?;
    log.retain(|line| line.tip.until >= since);
    let mut times_of_pruned = HashSet::new();
    if log.iter().any(|line| line.is_stand_in) {
        let commits = git.commits_of(log.iter().map(|line| line.tip.id))?;
        let pruned = log.iter().zip(commits).filter(|(_, commit)| commit.is_none());
        times_of_pruned.extend(pruned.map(|(line, _)| line.tip.until));
    }
    log.retain(|line| !line.is_stand_in || times_of_pruned.contains(&line.tip.until));
    Ok(log.into_iter().map(|line| line.tip).chain(unlogged).collect())
}

/// Logs the refs that have moved past the hook since the last call, and remembers where all refs are now.
pub fn observe(disk: &Disk, git: &Git) -> Result<()> {
    let now = sys::now().as_second();
    let refs = git.refs()?;
    let unlogged = unlogged(disk, &read_lines(disk, Note::FormerTips)?, &refs)?;
    if !unlogged.is_empty() {
        let lines: String = unlogged.iter().map(|tip| format_line(tip.until, &tip.ref_name, &tip.id)).collect();
        disk.append_to_note(Note::FormerTips, &lines)?;
    }
    let seen: String = refs.iter().map(|found| format_line(now, &found.name, &found.id)).collect();
    Ok(disk.replace_note(Note::SeenTips, seen.as_bytes())?)
}

/// The tips that were seen, and have been left since without a line in the log.
fn unlogged(disk: &Disk, log: &[Line], refs: &[Ref]) -> Result<Vec<Tip>> {
    let mut known_until: HashMap<(&str, &str), i64> =
        log.iter().map(|Line { tip, .. }| ((&*tip.ref_name, &*tip.id), tip.until)).collect();
    known_until.extend(refs.iter().map(|found| ((&*found.name, &*found.id), i64::MAX)));
    let seen = read_lines(disk, Note::SeenTips)?.into_iter().map(|line| line.tip);
    let is_unlogged = |tip: &Tip| known_until.get(&(&*tip.ref_name, &*tip.id)).is_none_or(|&time| time < tip.until);
    let now = sys::now().as_second();
    Ok(seen.filter(is_unlogged).map(|tip| Tip { until: now, ..tip }).collect())
}
