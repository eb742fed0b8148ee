//! `fsck`.

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;

use super::change::audited_with;
use super::output::with_progress;
use super::targets::{Report, Targets};
use crate::config::Config;
use crate::repo::links::GIT_PAST_LFSCONFIG;
use crate::text::count;
use crate::upkeep::Repository;
use crate::upkeep::fsck::{self, MissingObject, OnCorrupt};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Move damaged objects aside, so that a push can restore them
    #[arg(long)]
    repair: bool,
}

pub fn run(args: &Args, config: Config) -> Result<()> {
    let on_corrupt = if args.repair { OnCorrupt::Quarantine } else { OnCorrupt::Report };
    args.targets.each(config, |repository| report(repository, on_corrupt))
}

fn report(repository: &Repository<'_>, on_corrupt: OnCorrupt) -> Result<Report> {
    let name = repository.repo.name.as_str();
    let work = || with_progress(name, |progress| fsck::run(repository, &fsck::Share::ALL, on_corrupt, progress));
    let checked = audited_with(repository.config, "repair", Some(name), work, |checked| match checked {
        Some(checked) => (!checked.quarantined.is_empty()).then(|| json!({"quarantined": checked.quarantined})),
        None => matches!(on_corrupt, OnCorrupt::Quarantine).then(|| json!({})),
    })?;
    let mut lines = checked.errors.clone();
    lines.extend(checked.corrupt.iter().map(|oid| {
        let next = if checked.quarantined.contains(oid) { "moved aside" } else { "fsck --repair moves it aside" };
        format!("damaged {oid}; {next}")
    }));
    let missing =
        |MissingObject { oid, path, commit, .. }: &MissingObject| format!("missing {oid}, for {path} in {commit}");
    lines.extend(checked.missing.iter().map(missing));
    let faults = lines.len();
    lines.extend(
        checked
            .served_by
            .iter()
            .map(|name| format!("its .lfsconfig sends clients to {name}, so its objects were looked for there")),
    );
    if !checked.missing.is_empty() {
        let has_lfsconfig = checked.served_by.is_none() && repository.repo.git().head_names_lfs_server();
        if has_lfsconfig {
            lines.push("its .lfsconfig names an LFS server, which clients use in place of this store".to_owned());
        }
        let push =
            format!("{} lfs push --object-id REMOTE OID...", if has_lfsconfig { GIT_PAST_LFSCONFIG } else { "git" });
        lines.push(format!("try 'gc --restore'; else whoever has the missing objects can run '{push}'"));
    }
    if checked.expired > 0 {
        lines.push(format!("{} expired", count(checked.expired, "old version")));
    }
    lines.push(format!(
        "checked {} ({}), {}",
        count(checked.objects, "object"),
        HumanBytes(checked.bytes),
        count(faults, "fault")
    ));
    Ok(Report { lines, json: json!(checked), is_ok: faults == 0 })
}
