//! Which versions the `[retention]` sections let go. This is pure computation on a timeline.
//!
//! An object may go only if *every* path that it has ever had is covered by a section, and no section keeps it at any
//! of them. Paths are not followed across renames, so after a rename both names keep their own newest versions.
//!
//! # Counting versions across merges
//!
//! Along a branch's first parents, each new content of a path is a version, whether a commit or a merge brought it. The
//! commits that a merge brought in form a *side line*. There the count goes on from what it was just above the merge. So
//! the two sides of a merge never push each other's versions out, and dates play no part. Equal content counts once.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;

use crate::config::Retention;
use crate::object::Oid;
use crate::repo::timeline::{Commit, Timeline};

/// A version that no section keeps, at the newest place where it came to a path.
pub struct Unkept<'a> {
    pub path: &'a [u8],
    pub commit: &'a Commit,
    /// It is kept after all if it has been at a tip at this Unix time or later.
    pub kept_if_at_tip_since: Option<i64>,
}

/// What all the sections that cover one path keep of it.
#[derive(Clone, Copy)]
struct Limits {
    versions: usize,
    /// In Unix time.
    current_since: Option<i64>,
}

impl Limits {
    /// `None` if every version is kept. `last_seen` is when the path was last on a branch.
    fn of<'a>(
        sections: impl Iterator<Item = &'a &'a Retention> + Clone,
        last_seen: i64,
        now: Timestamp,
    ) -> Option<Self> {
        let is_long_gone =
            |section: &Retention| section.deleted.as_ref().is_some_and(|period| last_seen < period.start(now));
        let versions = sections.clone().map(|section| if is_long_gone(section) { 0 } else { section.versions_kept() });
        Some(Self {
            versions: versions.max().filter(|&versions| versions < usize::MAX)?,
            current_since: sections.filter_map(|section| Some(section.age.as_ref()?.start(now))).min(),
        })
    }
}

/// `on_branches` says for each path until when a branch's tip had it, as far as `deleted` cares.
pub fn unkept<'a>(
    timeline: &'a Timeline,
    sections: &[&Retention],
    on_branches: &HashMap<Vec<u8>, i64>,
    now: Timestamp,
) -> HashMap<Oid, Unkept<'a>> {
    let mut last_seen: Vec<i64> =
        timeline.paths.iter().map(|path| on_branches.get(path).copied().unwrap_or(0)).collect();
    for commit in &timeline.commits {
        for edit in commit.edits.iter().chain(&commit.edits_to_merged) {
            last_seen[edit.path] = last_seen[edit.path].max(commit.time);
        }
    }
    let limits_of = |(path, last_seen): (&Vec<u8>, i64)| {
        Limits::of(sections.iter().filter(|section| section.covers(path)), last_seen, now)
    };
    let limits: Vec<Option<Limits>> = timeline.paths.iter().zip(last_seen).map(limits_of).collect();

    let mut kept: HashSet<Oid> = timeline.current.keys().copied().collect();
    kept.extend(timeline.versions().filter(|(_, path, _)| limits[*path].is_none()).map(|(oid, ..)| oid));
    keep_recent(timeline, &limits, &mut kept);
    keep_newest(timeline, &limits, &mut kept);

    let mut unkept = HashMap::new();
    for (oid, path, commit) in timeline.versions().filter(|(oid, ..)| !kept.contains(oid)) {
        let version =
            unkept.entry(oid).or_insert(Unkept { path: &timeline.paths[path], commit, kept_if_at_tip_since: None });
        let since = limits[path].and_then(|limits| limits.current_since);
        version.kept_if_at_tip_since = version.kept_if_at_tip_since.into_iter().chain(since).min();
    }
    unkept
}

/// A version was current until the commit that replaced it. If that has a wrong, early date, its own commit still counts.
fn keep_recent(timeline: &Timeline, limits: &[Option<Limits>], kept: &mut HashSet<Oid>) {
    for commit in &timeline.commits {
        for edit in commit.edits.iter().chain(&commit.edits_to_merged) {
            if limits[edit.path].and_then(|limits| limits.current_since).is_some_and(|since| commit.time >= since) {
                kept.extend(edit.before.iter().chain(&edit.after));
            }
        }
    }
}

fn keep_newest(timeline: &Timeline, limits: &[Option<Limits>], kept: &mut HashSet<Oid>) {
    let mut walk = Walk { timeline, limits, newer: vec![Vec::new(); limits.len()], counted: Vec::new(), kept };
    let mut is_on_a_branch = vec![false; timeline.commits.len()];
    for &tip in timeline.branch_tips.iter().collect::<HashSet<_>>() {
        let mut is_visited = vec![false; timeline.commits.len()];
        walk.from(tip, &mut is_visited);
        is_on_a_branch.iter_mut().zip(is_visited).for_each(|(any, this)| *any |= this);
    }
    // A tag on a branch's commit keeps only that commit. But history that no branch has is treated like a branch.
    for &tip in timeline.other_tips.iter().filter(|&&tip| !is_on_a_branch[tip]) {
        walk.from(tip, &mut is_on_a_branch.clone());
    }
}

/// Goes down from a tip, and keeps each version that has fewer newer ones above it than its limit.
struct Walk<'a> {
    timeline: &'a Timeline,
    limits: &'a [Option<Limits>],
    /// For each path, the versions between the tip and the present commit.
    newer: Vec<Vec<Oid>>,
    /// The path of each of those, in the order in which they were added, so that a side line's can be taken back.
    counted: Vec<usize>,
    kept: &'a mut HashSet<Oid>,
}

/// Side lines can be nested thousands deep, so the walk keeps its own stack of these.
enum Step {
    /// Follow the first parents from this commit, as far as they are not visited yet.
    Line(usize),
    Count(usize),
    /// Go back to when this many versions were counted.
    Rewind(usize),
}

impl Walk<'_> {
    fn from(&mut self, tip: usize, is_visited: &mut [bool]) {
        let commits = &self.timeline.commits;
        let mut steps = vec![Step::Line(tip)];
        while let Some(step) = steps.pop() {
            match step {
                Step::Line(start) => {
                    let first_parents =
                        std::iter::successors(Some(start), |&commit| commits[commit].parents.first().copied());
                    let line: Vec<usize> = first_parents.take_while(|&commit| !is_visited[commit]).collect();
                    steps.push(Step::Rewind(self.counted.len()));
                    // The stack reverses this: the newest commit comes first, and its side lines come before it.
                    for &commit in line.iter().rev() {
                        is_visited[commit] = true;
                        steps.push(Step::Count(commit));
                        steps.extend(commits[commit].parents.iter().skip(1).map(|&side| Step::Line(side)));
                    }
                }
                Step::Count(commit) => commits[commit].versions().for_each(|(oid, path)| self.count(oid, path)),
                Step::Rewind(length) => self.counted.drain(length..).for_each(|path| _ = self.newer[path].pop()),
            }
        }
    }

    fn count(&mut self, oid: Oid, path: usize) {
        let newer = &mut self.newer[path];
        if self.limits[path].is_some_and(|limits| newer.len() < limits.versions) && !newer.contains(&oid) {
            newer.push(oid);
            self.counted.push(path);
            self.kept.insert(oid);
        }
    }
}
