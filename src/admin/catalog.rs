//! What the commands that change the set of repositories share: the lock, and saying what comes with a name.

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;

use super::change::{actor, audited};
use super::output::warn;
use crate::access::rules::{self, ANONYMOUS};
use crate::config::{Config, Retention, Role};
use crate::repo::RepoName;
use crate::upkeep::{Catalog, Interrupted};

/// Takes the lock on the set of repositories, and says what has become of a change that was interrupted.
pub fn open<'a>(config: &'a Config, actor: &'a str) -> Result<(Catalog<'a>, Option<Interrupted>)> {
    let (catalog, interrupted) = Catalog::open(config, actor)?;
    match &interrupted {
        Some(Interrupted::Renamed { old, new }) => {
            warn(format!("finished the interrupted rename of {old} to {new}"));
            let after = Config::load(config.file.as_deref())?;
            report_limits(Some((config, old)), &after, new);
            public_access(&after, new).iter().for_each(warn);
        }
        Some(Interrupted::Restored(name)) => {
            warn(format!("finished the interrupted restore of {name}"));
            report_limits(None, config, name);
            public_access(config, name).iter().for_each(warn);
        }
        Some(Interrupted::Deleted(name)) => {
            warn(format!("finished the interrupted delete of {name}, which was in the trash already"));
        }
        Some(Interrupted::NotDeleted(name)) => warn(format!("called off an interrupted delete of {name}")),
        Some(Interrupted::NotRenamed(name, cause)) => {
            warn(format!("called off an interrupted rename of {name}: {cause:#}"))
        }
        Some(Interrupted::NotForked(name)) => warn(format!("removed what an interrupted fork to {name} had left")),
        None => {}
    }
    Ok((catalog, interrupted))
}

/// Does some work under that lock, and records it in the audit log.
pub fn change<T>(
    config: &Config,
    what: &str,
    repo: &str,
    to: Option<&RepoName>,
    work: impl FnOnce(&Catalog<'_>, Option<Interrupted>) -> Result<T>,
) -> Result<T> {
    audited(config, what, Some(repo), json!({"to": to}), || {
        let actor = actor();
        let (catalog, interrupted) = open(config, &actor)?;
        work(&catalog, interrupted)
    })
}

/// A line for a repository that anyone can download from.
pub fn public_access(config: &Config, name: &RepoName) -> Option<String> {
    (rules::rights(config, ANONYMOUS, name).role > Role::None)
        .then(|| format!("{ANONYMOUS} has access to {name}: read"))
}

/// Says which retention and quota come with a name. For a rename or a fork, `origin` has the name that the content had
/// so far, and only the differences are said.
pub fn report_limits(origin: Option<(&Config, &RepoName)>, config: &Config, name: &RepoName) {
    let before = origin.map(|(config, name)| config.space.retention_for(name.as_str())).unwrap_or_default();
    let after = config.space.retention_for(name.as_str());
    // A section that has followed a rename has another pattern, but the same keys.
    let is_among =
        |sections: &[&Retention], section: &Retention| sections.iter().any(|other| other.keys() == section.keys());
    let ended: Vec<_> = before.iter().filter(|section| !is_among(&after, section)).collect();
    for section in &ended {
        warn(format!("{section} does not apply to {name}, so it no longer keeps any versions there"));
    }
    // Once a section has ended, those that remain decide alone, so they are news too.
    for section in after.iter().filter(|section| !ended.is_empty() || !is_among(&before, section)) {
        warn(format!("'expire' will apply {section} to {name}"));
    }

    let old_quota = origin.and_then(|(config, name)| config.space.quota_for(name.as_str()));
    match (old_quota.map(HumanBytes), config.space.quota_for(name.as_str()).map(HumanBytes)) {
        (Some(old), Some(new)) if old.0 != new.0 => warn(format!("{name} has a quota of {new}, in place of {old}")),
        (None, Some(new)) => warn(format!("{name} has a quota of {new}")),
        (Some(old), None) => warn(format!("{name} has no quota, in place of {old}")),
        _ => {}
    }
}
