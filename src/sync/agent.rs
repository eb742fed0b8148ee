//! git-lfs's standalone transfer agent: one line of JSON for each event, on standard input and output.
//!
//! git-lfs starts several agents, and gives each of them one object at a time. It names an object only by its oid, so
//! the agent has to look up the path, to find a base for a delta and to check the locks.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::{Value, json};

use super::download::Downloader;
use super::local::Local;
use super::locks::LockCheck;
use super::progress::Progress;
use super::push;
use super::remote::{NotPureSsh, Remote};
use super::scan::Version;
use super::transfer::{Outcome, Transfer};
use super::upload::Uploader;
use super::versions::Versions;
use crate::object::{Direction, Object};

/// Searching the history for a base takes a moment, which only a large object repays.
const MIN_SIZE_FOR_SEARCH: u64 = 256 << 10;

/// git-lfs is told of the progress in steps of this size.
const PROGRESS_STEP: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Event {
    Init { operation: Direction, remote: String },
    Download(Object),
    Upload(Object),
    Terminate,
}

pub fn run(local: &Local) -> Result<()> {
    let mut agent = None;
    for line in io::stdin().lines() {
        let event =
            serde_json::from_str(&line?).context("this command is for git-lfs to run, and expects its events")?;
        let (object, outcome) = match (event, &mut agent) {
            (Event::Terminate, _) => break,
            (Event::Init { operation, remote }, _) => {
                let outcome = Agent::new(local, &remote, operation).map(|new| agent = Some(new));
                send(&with_error(json!({}), &outcome))?;
                continue;
            }
            (Event::Download(object), Some(agent)) => (object, agent.download(object)),
            (Event::Upload(object), Some(agent)) => (object, agent.upload(object)),
            (_, None) => bail!("git-lfs asked for a transfer before it sent init"),
        };
        // git-lfs checks the file and renames it to this same path.
        let complete = json!({"event": "complete", "oid": object.oid, "path": local.objects.path(object.oid)});
        send(&with_error(complete, &outcome))?;
    }
    Ok(())
}

fn send(event: &Value) -> io::Result<()> {
    writeln!(io::stdout(), "{event}")
}

fn with_error(mut event: Value, outcome: &Result<()>) -> Value {
    if let Err(error) = outcome {
        let advice =
            if error.is::<NotPureSsh>() { "; if that is to stay so, run 'git lfs-sync uninstall'" } else { "" };
        event["error"] = json!({"code": 1, "message": format!("git-lfs-sync: {error:#}{advice}")});
    }
    event
}

/// All but the remote is looked up on first use.
struct Agent<'a> {
    local: &'a Local,
    remote: Remote,
    versions: Option<Versions>,
    push: Option<PushContext>,
}

struct PushContext {
    /// git-lfs does not say which ref is pushed, so this is the current branch.
    on_ref: Option<String>,
    unpushed: Vec<Version>,
    lock_check: LockCheck,
}

impl<'a> Agent<'a> {
    fn new(local: &'a Local, remote: &str, direction: Direction) -> Result<Self> {
        let mut remote = Remote::find(local, remote, direction)?;
        if local.settings.flag("lfs.ssh.automultiplex") != Some(false) {
            remote.share_login_with_sibling_processes();
        }
        Ok(Self { local, remote, versions: None, push: None })
    }

    fn download(&mut self, object: Object) -> Result<()> {
        let objects = &self.local.objects;
        let mut base = None;
        if object.size >= MIN_SIZE_FOR_SEARCH && !objects.is_empty() {
            // Without a base the download still works, so a failure of git is no reason to stop.
            let versions = self.versions.get_or_insert_with(|| Versions::recent(self.local, &[]).unwrap_or_default());
            base = versions.nearest(object.oid, |other| objects.has(other));
        }
        let transfers = [Transfer::new(object, String::new(), base)];
        Downloader { objects, progress: &progress_for(object), may_be_gone: false }
            .run(&mut self.remote, &transfers)?;
        result_of(&transfers[0])
    }

    fn upload(&mut self, object: Object) -> Result<()> {
        let context = match &mut self.push {
            Some(context) => context,
            unset => unset.insert(PushContext::load(self.local, &mut self.remote)?),
        };
        let versions: Vec<&Version> = context.unpushed.iter().filter(|version| version.object == object).collect();
        context.lock_check.check(versions.iter().map(|version| &version.path))?;
        let (path, base) = versions.first().map_or((String::new(), None), |first| (first.path.clone(), first.previous));

        let transfers = [Transfer::new(object, path, base)];
        let (on_ref, progress) = (context.on_ref.as_deref(), progress_for(object));
        Uploader { local: self.local, on_ref, progress: &progress, may_be_missing: &|_| false }
            .run(&mut self.remote, &transfers)?;
        result_of(&transfers[0])
    }
}

impl PushContext {
    fn load(local: &Local, remote: &mut Remote) -> Result<Self> {
        let on_ref = local.current_branch()?.map(|branch| format!("refs/heads/{branch}"));
        let lock_check = LockCheck::load(local, remote, on_ref.as_deref())?;
        let mut tips = push::local_refs(local)?;
        tips.extend(local.head()?);
        let unpushed = push::unpushed(local, &remote.name, &tips, &[])?.versions;
        Ok(Self { on_ref, unpushed, lock_check })
    }
}

fn progress_for(object: Object) -> Progress {
    let reported = AtomicU64::new(0);
    Progress::reporting_to(move |position| {
        let step = position - reported.load(Ordering::Relaxed);
        if step >= PROGRESS_STEP || position == object.size {
            reported.store(position, Ordering::Relaxed);
            let _ =
                send(&json!({"event": "progress", "oid": object.oid, "bytesSoFar": position, "bytesSinceLast": step}));
        }
    })
}

fn result_of(transfer: &Transfer) -> Result<()> {
    match transfer.outcome() {
        Some(Outcome::Transferred | Outcome::NotNeeded) => Ok(()),
        Some(Outcome::Failed(cause) | Outcome::Skipped(cause)) => bail!("{cause}"),
        None => bail!("the transfer did not finish"),
    }
}
