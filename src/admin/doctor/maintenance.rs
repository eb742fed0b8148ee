//! The nightly run, the last backup and the last check. A host that has none of them hears nothing of this.

use std::time::Duration;

use jiff::Timestamp;

use super::account::{Account, READ, RUN, WRITE};
use super::findings::Findings;
use crate::admin::status::last_backup_and_check;
use crate::config::Config;
use crate::upkeep::backup::restore;
use crate::upkeep::record::{self, Record};

const SUBJECT: &str = "maintenance";

/// One night may be missed.
const OVERDUE: Duration = Duration::from_hours(2 * 24 + 6);

const SWITCH_ON: &str = "systemctl enable --now git-lfs-host-maintain.timer, or have cron run 'git-lfs-host maintain'";

pub fn check(config: &Config, account: &Account, findings: &mut Findings) {
    if let Err(error) = restore::check_finished(config) {
        findings.fault(SUBJECT, "the host is only partly restored", format!("{error:#}"));
    }
    let (maintenance, name) = (&config.maintenance, &account.name);
    let Some(record) = Record::to_show(config) else { return };
    findings.ok(SUBJECT, last_backup_and_check(record.last_backup, record.last_check));

    let metrics_directory = maintenance.metrics_file.as_deref().and_then(|file| file.parent());
    for (key, directory) in [("backup", maintenance.backup.as_deref()), ("metricsFile", metrics_directory)] {
        if let Some(directory) = directory.filter(|directory| !account.may_keep(READ | WRITE | RUN, directory)) {
            let message = format!("{name} cannot write in {}, for maintenance.{key}", directory.display());
            findings.fault(SUBJECT, message, format!("make sure that it exists, and let {name} write in it"));
        }
    }
    let is_running = record::is_nightly_run_active(config);
    if let Some(since) = record.running_since.filter(|_| !is_running) {
        findings.fault(SUBJECT, format!("the run that began at {since:.0} did not end"), "run 'git-lfs-host maintain'");
    }
    let is_awaited = maintenance.is_set_up() && !is_running;
    let Some(run) = &record.last_run else {
        if is_awaited {
            findings.note(SUBJECT, "it is set up, but has never run", SWITCH_ON);
        }
        return;
    };
    let (time, first) = (run.finished, run.messages.first().map_or("", String::as_str));
    if !run.is_ok {
        let fix = "run 'git-lfs-host maintain' to see all its faults, and again when they are fixed";
        findings.fault(SUBJECT, format!("the last run, at {time:.0}, failed: {first}"), fix);
    } else if !first.is_empty() {
        findings.note(SUBJECT, format!("the last run, at {time:.0}, said: {first}"), "check the disk's health");
    }
    if is_awaited && time < Timestamp::now() - OVERDUE {
        findings.fault(SUBJECT, format!("it has not run since {time:.0}"), SWITCH_ON);
    }
}
