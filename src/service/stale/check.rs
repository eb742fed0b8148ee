//! Whether a lock request is stale, and why.

use std::collections::HashSet;

use anyhow::Result;

use super::branches::with_newer_versions;
use super::pulled::Evidence;
use super::reason::{Kind, Reason};
use super::versions::{Tip, Versions};
use crate::config::{Locks, values};
use crate::repo::file_history::Branch;
use crate::repo::git::Git;
use crate::repo::id::CommitId;
use crate::store::{Holdings, LockPath};
use crate::text::count;

/// So many newer versions are looked at one by one, which bounds the git processes and the length of the message.
const MAX_VERSIONS: usize = 3;

/// A request for a lock.
pub struct LockRequest<'a> {
    pub path: LockPath,
    pub on_ref: Option<&'a str>,
    /// The newest commit that the client has of that ref, if it says so.
    pub commit: Option<&'a str>,
}

/// Why a request is stale.
pub struct Staleness {
    /// One line that names the path, the branches and the authors, and says what to do.
    pub message: String,
    /// A commit that the user lacks.
    pub commit: CommitId,
    /// Is the same for two requests that are stale for the same reasons.
    pub identity: String,
}

/// The check of one request.
pub struct Check<'a> {
    pub git: &'a Git,
    pub settings: &'a Locks,
    pub user: &'a str,
    pub request: &'a LockRequest<'a>,
}

impl Check<'_> {
    pub fn run(&self, branches: &[Branch], holdings: Holdings) -> Result<Option<Staleness>> {
        let on_ref = self.request.on_ref.map(values::full_ref);
        let is_independent = on_ref.as_ref().is_some_and(|name| self.settings.is_independent(name));
        let named = branches.iter().find(|branch| Some(&branch.name) == on_ref.as_ref());
        let (independent, shared): (Vec<&Branch>, Vec<&Branch>) =
            branches.iter().partition(|branch| self.settings.is_independent(&branch.name));
        // The search for the newest version of a branch that the server lacks may start anywhere.
        let Some(start) = named.or(shared.iter().copied().min_by_key(|branch| !branch.is_default)) else {
            return Ok(None);
        };
        let others = shared.into_iter().filter(|branch| *branch != start && self.settings.counts_branch(&branch.name));

        let versions = Versions::new(self.git, self.request.path.name_tests(self.settings.ignore_case));
        let evidence = Evidence { versions: &versions, user: self.user, holdings, commit: self.request.commit };
        let mut tips = versions.tips([start].into_iter().chain(others).collect())?;
        if is_independent {
            // One that is not pushed yet may have been made from any other.
            if named.is_none() && has_had_any(&evidence, tips.iter().chain(&versions.tips(independent)?))? {
                return Ok(None);
            }
            tips.truncate(1);
        }
        let mut newer = with_newer_versions(&versions, &tips[0], &tips)?;
        if named.is_none() && has_had_newest(&evidence, &newer, &tips)? {
            return Ok(None);
        }

        // Of several branches with one version, the default one is the most useful to name.
        newer.sort_by_key(|tip| !tip.branch.is_default);
        let mut seen = HashSet::new();
        newer.retain(|tip| seen.insert(&tip.version));
        let (mut reasons, mut newer) = (Vec::new(), newer.into_iter());
        while reasons.len() < MAX_VERSIONS
            && let Some(tip) = newer.next()
        {
            let change = evidence.last_change(tip)?;
            let kind = match named {
                Some(named) => Kind::Elsewhere { requested: named.short_name(), has_had_it: !evidence.lacks(tip)? },
                // A branch that is not pushed yet may well have been made from the user's own work.
                None if evidence.is_own(tip, &change) => continue,
                None => Kind::Unpushed,
            };
            reasons.push(Reason { kind, tip, change });
        }
        if (named.is_some() || reasons.is_empty())
            && let Some(change) = evidence.not_pulled(&tips[0], &self.request.path, self.settings.ignore_case)?
        {
            let kind = Kind::NotPulled { is_own_branch: named.is_some(), spelling: versions.spelling(&tips[0])? };
            reasons.insert(0, Reason { kind, tip: &tips[0], change });
        }
        Ok(self.summarize(&reasons, newer.as_slice()))
    }

    fn summarize(&self, reasons: &[Reason<'_>], unnamed: &[&Tip<'_>]) -> Option<Staleness> {
        let commit = reasons.first()?.change.commit;
        let mut parts: Vec<String> = reasons.iter().map(|reason| reason.describe(&self.request.path)).collect();
        parts.extend(
            (!unnamed.is_empty()).then(|| format!("other branches have {}", count(unnamed.len(), "more version"))),
        );
        let tips = reasons.iter().map(|reason| reason.tip).chain(unnamed.iter().copied());
        let identity = format!("{:?}", tips.map(|tip| (&tip.branch.name, &tip.version)).collect::<Vec<_>>());
        Some(Staleness { message: parts.join("; also, "), commit, identity })
    }
}

/// Whether one of the `newer` versions supersedes all others, and the user has had it.
fn has_had_newest(evidence: &Evidence<'_>, newer: &[&Tip<'_>], all: &[Tip<'_>]) -> Result<bool> {
    for tip in newer.iter().take(MAX_VERSIONS) {
        if evidence.has_had(tip, &all[0])? && with_newer_versions(evidence.versions, tip, all)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether the user may have pulled the version of one of these branches.
fn has_had_any<'a>(evidence: &Evidence<'_>, tips: impl Iterator<Item = &'a Tip<'a>>) -> Result<bool> {
    for tip in tips.filter(|tip| !tip.version.is_absent()) {
        if !evidence.lacks(tip)? {
            return Ok(true);
        }
    }
    Ok(false)
}
