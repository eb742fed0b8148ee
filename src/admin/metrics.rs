//! `maintenance.metricsFile`, in Prometheus's text format.

use std::path::Path;

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::change::actor;
use super::status;
use super::targets::Targets;
use crate::config::Config;
use crate::durable;
use crate::repo::Root;
use crate::sys;
use crate::upkeep::Repository;
use crate::upkeep::backup::Backup;
use crate::upkeep::record::Record;

/// The name of each metric of a repository, its help, and where the JSON of `status` has it.
const OF_REPOSITORY: [(&str, &str, &str); 7] = [
    ("bytes", "The bytes of the stored LFS objects.", "/bytes"),
    ("objects", "The number of stored LFS objects.", "/objects"),
    ("trash_bytes", "The bytes in the trash.", "/trash/bytes"),
    ("locks", "The number of locked files.", "/locks"),
    ("quota_bytes", "The quota, if there is one.", "/quota/size"),
    ("quota_used_bytes", "The bytes that count against the quota.", "/quota/used"),
    ("free_bytes", "The free space on the store's disk.", "/free"),
];

/// The nightly run that has just ended.
pub struct Run {
    pub started: Timestamp,
    pub is_ok: bool,
    pub repaired: usize,
}

pub fn write(file: &Path, config: &Config, run: &Run) -> Result<()> {
    let (root, actor) = (Root::of(config), actor());
    // The run has reported what cannot be read, and the rest must still be written.
    let repos = Targets::all().repos(config).unwrap_or_default().into_iter();
    let statuses: Vec<(String, Value)> = repos
        .map(|repo| Repository::new(config, &root, repo, &actor))
        .filter_map(|repository| Some((label(repository.repo.name.as_str()), status::report(&repository).ok()?.json)))
        .collect();
    let mut text = String::new();
    for (name, help, pointer) in OF_REPOSITORY {
        let samples =
            statuses.iter().filter_map(|(label, status)| Some((label.as_str(), status.pointer(pointer)?.clone())));
        text += &gauge(&format!("repository_{name}"), help, samples);
    }

    let (record, now) = (Record::read(config).unwrap_or_default(), sys::now().as_second());
    let seconds = |time: Option<Timestamp>| json!(time.map_or(0, Timestamp::as_second));
    let free = root.directory().ok().and_then(|top| fs2::available_space(top).ok());
    let backup = config.maintenance.backup.as_deref().and_then(|dir| Backup::open_unlocked(dir).ok());
    let free_for_backup = backup.and_then(|backup| backup.free_space());
    for (name, help, value) in [
        ("free_bytes", "The free space on the root's disk.", json!(free)),
        ("backup_free_bytes", "The free space on the backup's disk.", json!(free_for_backup)),
        ("last_run_timestamp_seconds", "When the last nightly run ended.", json!(now)),
        ("last_run_duration_seconds", "How long it took.", json!(now - run.started.as_second())),
        ("last_run_success", "1 if it met no fault, else 0.", json!(u8::from(run.is_ok))),
        ("last_run_repaired_objects", "How many objects it replaced from the backup.", json!(run.repaired)),
        ("last_backup_timestamp_seconds", "When the last good backup began, or 0.", seconds(record.last_backup)),
        ("last_check_timestamp_seconds", "When the last complete check ended, or 0.", seconds(record.last_check)),
    ] {
        text += &gauge(name, help, [("", value)]);
    }
    durable::write(file, text).with_context(|| format!("cannot write maintenance.metricsFile, {}", file.display()))
}

fn label(repository: &str) -> String {
    format!("{{repository=\"{}\"}}", repository.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

/// A sample whose value is not known is left out.
fn gauge<'a>(name: &str, help: &str, samples: impl IntoIterator<Item = (&'a str, Value)>) -> String {
    let name = format!("git_lfs_host_{name}");
    let known = samples.into_iter().filter(|(_, value)| value.is_number());
    let lines: String = known.map(|(labels, value)| format!("{name}{labels} {value}\n")).collect();
    format!("# HELP {name} {help}\n# TYPE {name} gauge\n{lines}")
}
