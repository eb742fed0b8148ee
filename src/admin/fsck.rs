//! `fsck`.

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;

use super::output::{count, with_progress};
use super::targets::{Report, Targets};
use crate::config::Config;
use crate::service::{Missing, Session};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Move damaged objects aside, so that a push can restore them
    #[arg(long)]
    repair: bool,
}

pub fn run(args: &Args, config: Config) -> Result<()> {
    args.targets.each(config, |session| report(session, args.repair))
}

fn report(session: &Session, repair: bool) -> Result<Report> {
    let checked = with_progress(session.repo.name.as_str(), |progress| session.fsck(repair, progress))?;
    let mut lines = checked.errors.clone();
    lines.extend(checked.damaged.iter().map(|oid| {
        let next = if checked.moved_aside.contains(oid) { "moved aside" } else { "fsck --repair moves it aside" };
        format!("damaged {oid}; {next}")
    }));
    let missing = |Missing { oid, path, commit, .. }: &Missing| format!("missing {oid}, for {path} in {commit}");
    lines.extend(checked.missing.iter().map(missing));
    let faults = lines.len();
    if !checked.missing.is_empty() {
        lines.push(
            "try 'gc --restore'; else whoever has the missing objects can run 'git lfs push --object-id REMOTE OID...'"
                .to_owned(),
        );
    }
    lines.push(format!(
        "checked {} ({}), {}",
        count(checked.objects, "object"),
        HumanBytes(checked.bytes),
        count(faults, "fault")
    ));
    Ok(Report { lines, json: json!(checked), sound: faults == 0 })
}
