//! `fsck`.

use std::path::PathBuf;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;

use super::change::audited_with;
use super::output::{say_waiting, with_progress};
use super::plain_files;
use super::targets::{Report, Targets};
use crate::config::Config;
use crate::repo::links::{GIT_PAST_LFSCONFIG, USE_OWN_STORE};
use crate::store::Area;
use crate::sys;
use crate::text::count;
use crate::upkeep::Repository;
use crate::upkeep::backup::{Backup, lost_store, repair};
use crate::upkeep::fsck::{self, Findings, MissingObject, OnCorrupt, Repair, Share};
use crate::upkeep::record::Record;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Move damaged objects aside, so that a push can restore them
    #[arg(long)]
    repair: bool,
    /// Replace damaged and missing objects from this backup
    #[arg(long, value_name = "DIR", requires = "repair")]
    from: Option<PathBuf>,
}

pub fn run(args: &Args, config: Config) -> Result<()> {
    let on_corrupt = if args.repair { OnCorrupt::Quarantine } else { OnCorrupt::Report };
    let backup = args.from.as_deref().map(|dir| Backup::open_to_read(dir, &say_waiting)).transpose()?;
    // Only a host that keeps a record already gets one, so that fsck writes nothing elsewhere.
    let host = (args.targets.all && Record::read(&config).is_some())
        .then(|| Config { root: config.root.clone(), ..Config::default() });
    args.targets.each(config, |repository| {
        let checked = check(repository, &Share::ALL, on_corrupt, backup.as_ref())?;
        Ok(report(repository, &checked))
    })?;
    if let Some(host) = host {
        let _ = Record::update(&host, |record| record.last_check = Some(sys::now()));
    }
    Ok(())
}

/// For `maintain` and `restore`, which repair what they can. Objects that another server is to have are no fault.
pub fn check_unattended(repository: &Repository<'_>, share: &Share, backup: Option<&Backup>) -> Result<Findings> {
    let mut checked = check(repository, share, OnCorrupt::Quarantine, backup)?;
    if !checked.missing.is_empty() && fsck::is_served_elsewhere(repository) {
        checked.missing.clear();
    }
    Ok(checked)
}

fn check(
    repository: &Repository<'_>,
    share: &Share,
    on_corrupt: OnCorrupt,
    backup: Option<&Backup>,
) -> Result<Findings> {
    let name = repository.repo.name.as_str();
    let work = || {
        let recovered = backup.map(|backup| lost_store::recover(backup, repository)).transpose()?;
        let mut checked = with_progress(name, |progress| fsck::run(repository, share, on_corrupt, progress))?;
        if let Some((backup, recovered)) = backup.zip(recovered)
            && let Err(error) = repair::run(backup, repository, recovered, &mut checked)
        {
            checked.errors.push(format!("the repair stopped: {error:#}"));
        }
        Ok(checked)
    };
    audited_with(repository.config, "repair", Some(name), work, |checked| match checked {
        Some(Findings { quarantined, repaired, .. }) => (!quarantined.is_empty() || !repaired.is_empty())
            .then(|| json!({"quarantined": quarantined, "repaired": (!repaired.is_empty()).then_some(repaired)})),
        None => matches!(on_corrupt, OnCorrupt::Quarantine).then(|| json!({})),
    })
}

/// A line for each thing that is still wrong.
pub fn faults(checked: &Findings) -> Vec<String> {
    let mut lines = checked.errors.clone();
    let is_repaired = |oid| checked.repaired.binary_search_by_key(oid, |repair| repair.oid).is_ok();
    for oid in checked.corrupt.iter().filter(|oid| !is_repaired(oid)) {
        let next = if checked.quarantined.contains(oid) { "moved aside" } else { "fsck --repair moves it aside" };
        lines.push(format!("damaged {oid}; {next}"));
    }
    for MissingObject { oid, path, commit, .. } in &checked.missing {
        lines.push(format!("missing {oid}, for {path} in {commit}"));
    }
    lines
}

pub fn repairs(checked: &Findings) -> impl Iterator<Item = String> {
    let describe = |Repair { oid, path, lender }: &Repair| {
        let path = path.as_ref().map(|path| format!(", for {path}"));
        let lender = lender.as_ref().map(|name| format!(", in the store of {name}, which its .lfsconfig names"));
        format!("repaired {oid} from the backup{}{}", path.unwrap_or_default(), lender.unwrap_or_default())
    };
    checked.recoveries.iter().cloned().chain(checked.repaired.iter().map(describe))
}

pub fn summary(checked: &Findings, faults: usize) -> String {
    format!("checked {} ({}), {}", count(checked.objects, "object"), HumanBytes(checked.bytes), count(faults, "fault"))
}

fn report(repository: &Repository<'_>, checked: &Findings) -> Report {
    let mut lines = faults(checked);
    let faults = lines.len();
    lines.extend(repairs(checked));
    if let Some(name) = &checked.served_by {
        lines.push(format!("its .lfsconfig sends clients to {name}, so its objects were looked for there"));
    }
    // The count is from before any repair.
    if checked.out_of_reach > 0 && checked.repaired.is_empty() {
        let objects = count(checked.out_of_reach, "object");
        lines.push(format!("its own store has {objects} which that one lacks; {USE_OWN_STORE}"));
    }
    if !checked.missing.is_empty() {
        let has_lfsconfig = checked.served_by.is_none() && repository.repo.git().head_names_lfs_server();
        if has_lfsconfig {
            lines.push("its .lfsconfig names an LFS server, which clients use in place of this store".to_owned());
        }
        let push =
            format!("{} lfs push --object-id REMOTE OID...", if has_lfsconfig { GIT_PAST_LFSCONFIG } else { "git" });
        let trash = repository.store().and_then(|store| Ok(store.entries(Area::Trash)?)).unwrap_or_default();
        let first = if trash.is_empty() && checked.served_by.is_none() { "" } else { "try 'gc --restore'; else " };
        lines.push(format!("{first}whoever has the missing objects can run '{push}'"));
    }
    if checked.expired > 0 {
        lines.push(format!("{} expired", count(checked.expired, "old version")));
    }
    if checked.purged > 0 {
        lines.push(format!("{} purged", count(checked.purged, "object")));
    }
    let (mut json, (note, plain_files)) = (json!(checked), plain_files::note(&repository.repo));
    json["should_be_pointers"] = plain_files;
    lines.extend(note);
    lines.push(summary(checked, faults));
    Report { lines, json, is_ok: faults == 0 }
}
