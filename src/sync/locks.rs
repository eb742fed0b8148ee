//! The check of file locks before a push. git-lfs skips its own check when it has a standalone agent, so we do it.

use std::collections::{BTreeSet, HashMap};
use std::io;

use anyhow::{Result, bail};

use super::connection::{Connection, Refusal};
use super::local::Local;
use super::progress::{Progress, tell, warn};
use super::remote::Remote;
use super::settings::is_true;

#[derive(Default)]
struct Lock {
    path: String,
    owner: String,
    is_ours: bool,
}

/// The server's locks by path, and what `lfs.locksverify` says to do about them.
#[derive(Default)]
pub struct LockCheck {
    locks: HashMap<String, Lock>,
    /// Without the setting, git-lfs only warns.
    is_enforced: bool,
}

impl LockCheck {
    pub fn load(local: &Local, remote: &mut Remote, on_ref: Option<&str>) -> Result<Self> {
        let for_url = local.git.ask(&["config", "--get-urlmatch", "lfs.locksverify", &remote.endpoint.settings_url]);
        // git refuses some of the URLs that git-lfs guesses, and prints nothing for a key without a value.
        let for_url = for_url.ok().flatten().map(|value| value.is_empty() || is_true(&value));
        let setting = for_url.or(local.settings.flag("lfs.locksverify"));
        if setting == Some(false) {
            return Ok(Self::default());
        }
        let is_enforced = setting == Some(true);
        match remote.with_reconnects(&Progress::hidden(), |connection| list(connection, on_ref))? {
            Ok(locks) => Ok(Self { locks, is_enforced }),
            Err(refusal) if is_enforced => bail!("cannot check the locks, which lfs.locksverify demands: {refusal}"),
            Err(_) => Ok(Self::default()),
        }
    }

    pub fn covers_any(&self, paths: &BTreeSet<String>) -> bool {
        self.locks.keys().any(|path| paths.contains(path))
    }

    /// Fails if another user has locked any of the paths.
    pub fn check<'a>(&self, paths: impl IntoIterator<Item = &'a String>) -> Result<()> {
        let theirs = paths.into_iter().filter_map(|path| self.locks.get(path)).filter(|lock| !lock.is_ours);
        let theirs: Vec<String> = theirs.map(|lock| format!("'{}' is locked by {}", lock.path, lock.owner)).collect();
        if theirs.is_empty() {
            return Ok(());
        }
        if self.is_enforced {
            bail!("{}; ask the owner to run 'git lfs unlock', or leave those files as they were", theirs.join(", "));
        }
        warn(format!("warning: {}; with lfs.locksverify set to true, that would stop this push", theirs.join(", ")));
        Ok(())
    }

    pub fn remind_of_own_locks(&self, paths: &BTreeSet<String>) {
        for lock in paths.iter().filter_map(|path| self.locks.get(path)).filter(|lock| lock.is_ours) {
            tell(format!("You still have the lock on '{}'; 'git lfs unlock' releases it", lock.path));
        }
    }
}

fn list(connection: &mut Connection, on_ref: Option<&str>) -> io::Result<Result<HashMap<String, Lock>, Refusal>> {
    let mut by_id: HashMap<String, Lock> = HashMap::new();
    let mut cursor = None;
    loop {
        let mut request = vec!["list-lock".to_owned()];
        request.extend(on_ref.map(|name| format!("refname={name}")));
        request.extend(cursor.as_ref().map(|cursor| format!("cursor={cursor}")));
        let page = connection.exchange(&request, |mut reply| match reply.refusal()? {
            Some(refusal) => Ok(Err(refusal)),
            None => Ok(Ok((reply.body.lines()?, reply.head.argument("next-cursor").map(str::to_owned)))),
        })?;
        let (lines, next) = match page {
            Ok(page) => page,
            Err(refusal) => return Ok(Err(refusal)),
        };
        for line in &lines {
            let [field, id, value] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { continue };
            let lock = by_id.entry(id.to_owned()).or_default();
            match field {
                "path" => lock.path = value.to_owned(),
                "ownername" => lock.owner = value.to_owned(),
                "owner" => lock.is_ours = value == "ours",
                _ => {}
            }
        }
        if next.is_none() || next == cursor {
            return Ok(Ok(by_id.into_values().map(|lock| (lock.path.clone(), lock)).collect()));
        }
        cursor = next;
    }
}
