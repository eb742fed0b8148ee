//! `status`: objects, bytes, locks, free space, and the operation lock.

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::output::amount;
use super::targets::Report;
use crate::store::{Area, Operation};
use crate::text::{count, use_of_quota};
use crate::upkeep::Repository;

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
