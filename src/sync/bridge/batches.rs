//! The batches of one git-lfs process.
//!
//! No object's bytes pass through HTTP: we move them between the server and the local store, as soon as a batch names
//! them. An upload is answered with "the server has it" once that is so. A download is answered with an action, for which
//! git-lfs starts our adapter. That waits until the object is in the store, and git-lfs then checks it there.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::{mem, thread};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::sessions::locked;
use crate::object::{Direction, Object};
use crate::sync::download::Downloader;
use crate::sync::objects::LocalObjects;
use crate::sync::plan::Planner;
use crate::sync::progress::warn;
use crate::sync::remote::Remote;
use crate::sync::transfer::{self, Outcome, Transfer};
use crate::sync::upload::Uploader;

/// The name of our custom transfer adapter, which only our children have in their configuration.
pub const ADAPTER: &str = "lfs-sync-bridge";

/// git-lfs sends its next batch only after it is done with this one, so the link would be idle for a round trip or two
/// each time. A full batch of few bytes is therefore *postponed*: we begin its transfers, but answer with actions that have
/// expired. git-lfs then sends its other batches at once, and asks again a quarter of a second later. A larger
/// `lfs.transfer.batchSize` would not do, because it would also apply to servers that refuse more than 100.
const FULL_BATCH: usize = 100;
const FEW_BYTES: u64 = 32 << 20;

#[derive(Serialize, Deserialize)]
pub struct Options {
    /// Whether git-lfs will not download what it asks about.
    pub is_dry_run: bool,
    pub may_be_gone: bool,
    /// If git-lfs authenticates for each request, we cannot tell a retry from a new batch.
    pub may_postpone: bool,
}

#[derive(Deserialize)]
pub struct Request {
    objects: Vec<Object>,
    #[serde(rename = "ref", default)]
    on_ref: Value,
}

#[derive(Default)]
pub struct State {
    known: HashMap<Object, Arc<Transfer>>,
    /// The batches that have not begun, and the ref of the last one.
    queue: Vec<Vec<Arc<Transfer>>>,
    on_ref: Option<String>,
}

pub struct Batches {
    pub remote: Arc<Mutex<Remote>>,
    pub direction: Direction,
    pub objects: LocalObjects,
    pub planner: Planner,
    pub options: Options,
    pub state: Mutex<State>,
}

impl Batches {
    /// `href` is where the adapter is to wait.
    pub fn answer(self: &Arc<Self>, Request { objects, on_ref }: Request, href: &str) -> Result<Value> {
        let (is_full, is_upload) = (objects.len() >= FULL_BATCH, self.direction == Direction::Upload);
        let mut state = locked(&self.state);
        state.on_ref = on_ref["name"].as_str().map(str::to_owned);
        let mut known: Vec<_> = objects.iter().filter_map(|object| state.known.get(object).cloned()).collect();
        let new = objects.into_iter().filter(|object| !state.known.contains_key(object)).collect();
        let mut new = self.planner.plan(self.direction, new, &self.objects, |other| state.known.contains_key(&other));
        for transfer in new.iter_mut().filter(|_| !is_upload) {
            // `git lfs prune --verify-remote` asks about objects that are here.
            transfer.is_question = self.options.is_dry_run || self.objects.has(transfer.object);
        }
        // git-lfs takes any action for an object that it lacks as the end of a push.
        let is_plain = |transfer: &Transfer| !transfer.is_question && (!is_upload || self.objects.has(transfer.object));
        let postpones =
            is_full && self.options.may_postpone && transfer::total_size(&new) < FEW_BYTES && new.iter().all(is_plain);
        let new = self.begin(&mut state, new);
        drop(state);

        let expired = json!({self.direction.to_string(): {"href": href, "expires_at": "1970-01-01T00:00:01Z"}});
        let postponed = if postpones { &new[..] } else { &[] };
        let mut answers: Vec<Value> =
            postponed.iter().map(|transfer| answer_with(transfer, "actions", expired.clone())).collect();
        known.extend(new.into_iter().filter(|_| !postpones));
        // `prune` deletes an object on the strength of an action, so there is none before the server has vouched for it.
        known.iter().for_each(|transfer| transfer.wait_until_confirmed());
        if let [first, _, ..] = &known[..]
            && let Some(Outcome::Failed(cause)) = first.outcome()
            && answers.is_empty()
            && known.iter().all(|transfer| transfer.outcome() == first.outcome())
        {
            bail!("{cause}");
        }
        answers.extend(known.iter().map(|transfer| self.answer_for(transfer, href)));
        Ok(json!({"transfer": ADAPTER, "objects": answers}))
    }

    fn answer_for(&self, transfer: &Transfer, href: &str) -> Value {
        let named =
            |cause| self.planner.path(transfer.object).map_or(format!("{cause}"), |path| format!("{path}: {cause}"));
        match (transfer.outcome(), self.direction) {
            (Some(Outcome::Failed(cause)), _) => {
                answer_with(transfer, "error", json!({"code": 400, "message": named(cause)}))
            }
            (Some(Outcome::Skipped(cause)), Direction::Download) => {
                warn(format!("skipped {}", named(cause)));
                json!(transfer.object)
            }
            (Some(Outcome::Transferred | Outcome::NotNeeded), Direction::Upload) => json!(transfer.object),
            // For an upload, neither side has the object, and git-lfs decides whether that fails the push.
            _ => answer_with(transfer, "actions", json!({self.direction.to_string(): {"href": href}})),
        }
    }

    /// Returns the object's path, once it is there.
    pub fn wait(self: &Arc<Self>, object: Object) -> Result<Value> {
        let mut transfer = locked(&self.state).known.get(&object).cloned().context("no batch has named this object")?;
        // git-lfs wants it after all, as `git lfs fetch --refetch` does.
        if *transfer.wait() == Outcome::NotNeeded {
            transfer = self.begin(&mut locked(&self.state), vec![Transfer::new(object, String::new(), None)]).remove(0);
            transfer.wait();
        }
        transfer.result().map(|()| json!(self.objects.path(object.oid).to_string_lossy()))
    }

    fn begin(self: &Arc<Self>, state: &mut State, transfers: Vec<Transfer>) -> Vec<Arc<Transfer>> {
        let transfers: Vec<_> = transfers.into_iter().map(Arc::new).collect();
        state.known.extend(transfers.iter().map(|transfer| (transfer.object, transfer.clone())));
        state.queue.push(transfers.clone());
        if state.queue.len() == 1 {
            let this = self.clone();
            thread::spawn(move || this.run_queue());
        }
        transfers
    }

    fn run_queue(&self) {
        let mut remote = locked(&self.remote);
        let mut state = locked(&self.state);
        let (mut queue, on_ref) = (mem::take(&mut state.queue), state.on_ref.clone());
        drop(state);
        if self.direction == Direction::Download {
            // That is the order in which git-lfs comes back to postponed batches, so it can check files out meanwhile.
            queue.reverse();
        }
        let transfers: Vec<&Transfer> = queue.iter().flatten().map(Arc::as_ref).collect();
        let (objects, progress) = (&self.objects, &remote.progress.clone());
        let outcome = progress.during(&transfers, || match self.direction {
            Direction::Upload => Uploader { objects, on_ref: on_ref.as_deref(), progress }.run(&mut remote, &transfers),
            Direction::Download => {
                let may_be_gone = self.options.may_be_gone;
                Downloader { objects, on_ref: on_ref.as_deref(), progress, may_be_gone }.run(&mut remote, &transfers)
            }
        });
        if let Err(error) = outcome {
            transfers.iter().for_each(|transfer| transfer.fail(format!("{error:#}")));
        }
    }
}

fn answer_with(transfer: &Transfer, key: &str, value: Value) -> Value {
    json!({"oid": transfer.object.oid, "size": transfer.object.size, key: value})
}
