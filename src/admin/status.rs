//! `status`: objects, bytes, locks, free space, the operation lock, and the last backup and check.

use anyhow::Result;
use indicatif::HumanBytes;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::output::amount;
use super::targets::{Report, Targets};
use crate::config::Config;
use crate::store::{Area, Operation};
use crate::text::{count, use_of_quota};
use crate::upkeep::Repository;
use crate::upkeep::record::Record;

pub fn run(targets: &Targets, config: Config) -> Result<()> {
    let record = Record::to_show(&config);
    targets.each(config, |repository| {
        let mut report = report(repository)?;
        let last_backup =
            record.as_ref().and_then(|record| record.last_backup_of(repository.config, &repository.repo.name));
        let last_check = record.as_ref().and_then(|record| record.last_check);
        report.json["last_backup"] = json!(last_backup);
        report.json["last_check"] = json!(last_check);
        report.lines.extend(record.as_ref().map(|_| last_backup_and_check(last_backup, last_check)));
        Ok(report)
    })
}

pub fn last_backup_and_check(backup: Option<Timestamp>, check: Option<Timestamp>) -> String {
    let [backup, check] = [backup, check].map(|time| time.map_or("never".to_owned(), |time| format!("{time:.0}")));
    format!("last good backup: {backup}; last complete check: {check}")
}

pub fn report(repository: &Repository<'_>) -> Result<Report> {
    let store = repository.store()?;
    let (objects, mut json) = amount(&store.entries(Area::Objects)?);
    let locks = store.locks().all()?.len();
    let mut line = format!("{objects}, {}", count(locks, "lock"));
    for (name, area) in [("trash", Area::Trash), ("damaged", Area::Quarantine)] {
        let entries = store.entries(area)?;
        let text;
        (text, json[name]) = amount(&entries);
        if !entries.is_empty() {
            line += &format!(", {name}: {text}");
        }
    }
    let (free, operation) = (store.free_space()?, store.operation_lock().holder()?);
    line.extend(free.map(|free| format!(", {} free", HumanBytes(free))));
    json["quota"] = Value::Null;
    if let Some(size) = repository.config.space.quota_for(repository.repo.name.as_str()) {
        let used = store.quota().measure()?;
        line += &format!(", {}", use_of_quota(used, size));
        json["quota"] = json!({"size": size, "used": used});
    }
    json["locks"] = json!(locks);
    json["free"] = json!(free);
    json["operation"] = json!(operation.as_ref().map(Operation::to_json));
    let lines = [line].into_iter().chain(operation.map(|operation| format!("locked for {operation}"))).collect();
    Ok(Report { lines, json, is_ok: true })
}
