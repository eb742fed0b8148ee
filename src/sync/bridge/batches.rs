//! The batches of one git-lfs process.
//!
//! No object's bytes pass through HTTP: we move them between the server and the local store, as soon as a batch names
//! them. An upload is answered with "the server has it" once that is so. A download is answered with an action, for which
//! git-lfs starts our adapter. That waits until the object is in the store, and git-lfs then checks it there.

use std::collections::HashMap;
use std::sync::Arc;
use std::{mem, thread};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::caller::Caller;
use crate::object::{Direction, Object};
use crate::protocol::Status;
use crate::sync::cache::Cache;
use crate::sync::objects::LocalObjects;
use crate::sync::plan::Planner;
use crate::sync::progress::warn;
use crate::sync::remote::Remote;
use crate::sync::transfer::{self, Outcome, Transfer};

/// The name of our custom transfer adapter, which only our children have in their configuration.
pub const ADAPTER: &str = "lfs-sync-bridge";

/// git-lfs sends its next batch only after it is done with this one, so the link would be idle for a round trip or two
/// each time. A full batch of few bytes is therefore *postponed*: we begin its transfers, but answer with actions that have
/// expired. git-lfs then sends its other batches at once, and asks again a quarter of a second later. A larger
/// `lfs.transfer.batchSize` would not do, because it would also apply to servers that refuse more than 100.
const FULL_BATCH: usize = 100;
const FEW_BYTES: u64 = 32 << 20;

/// A batch, as git-lfs sends it.
#[derive(serde::Deserialize)]
pub struct Request {
    objects: Vec<Object>,
    #[serde(rename = "ref", default)]
    on_ref: Value,
}

type Batch = Vec<Arc<Transfer>>;

/// The transfers of a batch, by how they are answered.
struct Accepted {
    due: Batch,
    postponed: Batch,
    /// The filter is told at once that there is nothing to do for what is in the cache, so it does not hash that again. It
    /// checks such files out only after its last batch, which is one with nothing postponed. That one waits for them all.
    promised: Batch,
}

#[derive(Default)]
struct State {
    known: HashMap<Object, Arc<Transfer>>,
    /// Those that no answer has waited for yet.
    promised: Batch,
    /// The batches that have not begun, and the ref of the last one.
    queue: Vec<Batch>,
    on_ref: Option<String>,
}

/// One git-lfs process, and the transfers that it has asked for.
pub struct Batches {
    caller: Caller,
    pub remote: Arc<Mutex<Remote>>,
    objects: LocalObjects,
    planner: Planner,
    state: Mutex<State>,
}

impl Batches {
    pub fn new(caller: Caller, remote: Arc<Mutex<Remote>>) -> Arc<Self> {
        let cache = caller.cache.clone().map(|config| Cache::new(config, &caller.ssh.host));
        let objects = LocalObjects { cache, ..LocalObjects::new(caller.store.clone()) };
        let planner = Planner::new(caller.directory.clone());
        Arc::new(Self { caller, remote, objects, planner, state: Mutex::default() })
    }

    /// `href` is where the adapter is to wait.
    pub fn answer(self: &Arc<Self>, request: Request, href: &str) -> Result<Value> {
        let Accepted { due, postponed, promised } = self.accept(request);
        if postponed.is_empty() {
            let awaited = mem::take(&mut self.state.lock().promised);
            awaited.iter().for_each(|transfer| _ = transfer.result());
        }
        // `prune` deletes an object on the strength of an action, so there is none before the server has vouched for it.
        due.iter().for_each(|transfer| _ = transfer.confirmed.wait());
        // One cause for all, such as a quota, is shown once.
        if let ([first, _, ..], []) = (&due[..], &postponed[..])
            && let Some(Outcome::Failed(cause)) = first.outcome()
            && due.iter().all(|transfer| transfer.outcome() == first.outcome())
        {
            bail!("{cause}");
        }
        let expired = json!({"href": href, "expires_at": "1970-01-01T00:00:01Z"});
        let mut answers: Vec<Value> = due.iter().map(|transfer| self.answer_for(transfer, href)).collect();
        answers.extend(promised.iter().map(|transfer| json!(transfer.object)));
        answers.extend(postponed.iter().map(|transfer| self.with_action(transfer.object, &expired)));
        Ok(json!({"transfer": ADAPTER, "objects": answers}))
    }

    /// Begins the transfers that are new.
    fn accept(self: &Arc<Self>, Request { objects, on_ref }: Request) -> Accepted {
        let Caller { direction, may_postpone, is_filter, .. } = self.caller;
        let is_dry_run = self.caller.fetches_with(&["--dry-run", "-d"]) == Some(true);
        let mut state = self.state.lock();
        state.on_ref = on_ref["name"].as_str().map(str::to_owned);
        let known: Vec<_> = objects.iter().filter_map(|object| state.known.get(object).cloned()).collect();
        let unknown = objects.iter().copied().filter(|object| !state.known.contains_key(object)).collect();
        let mut planned =
            self.planner.plan(direction, unknown, &self.objects, |other| state.known.contains_key(&other));
        for transfer in &mut planned {
            // No bytes can travel for a download that we have already, as `prune --verify-remote` asks for, nor for an upload
            // that we lack. Then git-lfs only wants to know whether the server has the object.
            let is_here = self.objects.has(transfer.object);
            transfer.is_question = if direction == Direction::Upload { !is_here } else { is_here || is_dry_run };
        }
        let (mut cached, mut to_move): (Vec<_>, Vec<_>) =
            planned.into_iter().partition(|each| is_filter && self.objects.is_cached(each.object));
        let is_worth_it = objects.len() >= FULL_BATCH && transfer::total_size(&to_move) < FEW_BYTES;
        // A batch with nothing postponed is taken for the last one, and waits for all that was promised. So one cached
        // object is treated like the others, or a batch of cached ones alone would wait too.
        to_move.extend(cached.pop());
        let postpones = may_postpone && is_worth_it && !to_move.iter().any(|transfer| transfer.is_question);
        let (promised, begun) = (self.begin(&mut state, cached), self.begin(&mut state, to_move));
        state.promised.extend(promised.iter().cloned());
        let (due, postponed) = if postpones { (known, begun) } else { ([known, begun].concat(), Vec::new()) };
        Accepted { due, postponed, promised }
    }

    fn answer_for(&self, transfer: &Transfer, href: &str) -> Value {
        let object @ Object { oid, size } = transfer.object;
        match (transfer.outcome(), self.caller.direction) {
            // git-lfs's meter would count the object as uploaded, and show the cause twice. So the adapter tells it.
            (Some(Outcome::Failed(_)), Direction::Upload) if !transfer.is_question => {
                return self.with_action(object, &json!({"href": href}));
            }
            (Some(Outcome::Failed(cause)), _) => {
                return json!({"oid": oid, "size": size, "error": {"code": Status::BAD_REQUEST.0, "message": self.named(object, cause)}});
            }
            (Some(Outcome::Skipped(cause)), Direction::Download) => {
                warn(format!("skipped {}", self.named(object, cause)))
            }
            (Some(Outcome::Transferred | Outcome::NotNeeded), Direction::Upload) => {}
            // A plain fetch wants only that the object is in the store, so git-lfs need not hash it again.
            (Some(Outcome::Transferred), _)
                if self.caller.fetches_with(&["--prune", "-p", "--json", "-j"]) == Some(false) => {}
            // For an upload, neither side has the object, and git-lfs decides whether that fails the push.
            _ => return self.with_action(object, &json!({"href": href})),
        }
        json!(object)
    }

    fn named(&self, object: Object, cause: &str) -> String {
        self.planner.path(object).map_or(cause.into(), |path| format!("{path}: {cause}"))
    }

    fn with_action(&self, Object { oid, size }: Object, action: &Value) -> Value {
        json!({"oid": oid, "size": size, "actions": {self.caller.direction.to_string(): action}})
    }

    /// Returns the object's path, once it is there.
    pub fn wait(self: &Arc<Self>, object: Object) -> Result<Value> {
        let transfer = self.state.lock().known.get(&object).cloned().context("no batch has named this object")?;
        if let (Some(Outcome::Failed(cause)), Direction::Upload) = (transfer.outcome(), self.caller.direction) {
            bail!("{}", self.named(object, cause));
        }
        // It was no mere question after all, as with `git lfs fetch --refetch`.
        if *transfer.result()? == Outcome::NotNeeded {
            let again = self.begin(&mut self.state.lock(), vec![Transfer::new(object, String::new(), None)]);
            again[0].result()?;
        }
        Ok(json!(self.objects.path(object.oid)))
    }

    fn begin(self: &Arc<Self>, state: &mut State, transfers: Vec<Transfer>) -> Batch {
        let (this, transfers): (_, Vec<_>) = (self.clone(), transfers.into_iter().map(Arc::new).collect());
        state.known.extend(transfers.iter().map(|transfer| (transfer.object, transfer.clone())));
        // git-lfs comes back to the last postponed batch first, and can check its files out while the others arrive.
        state.queue.insert(0, transfers.clone());
        if state.queue.len() == 1 {
            thread::spawn(move || this.run_queue());
        }
        transfers
    }

    fn run_queue(&self) {
        let (mut remote, mut state) = (self.remote.lock(), self.state.lock());
        let (mut queue, on_ref) = (mem::take(&mut state.queue), state.on_ref.clone());
        drop(state);
        if self.caller.direction == Direction::Upload {
            // An earlier batch may have the base of a later one.
            queue.reverse();
        }
        let transfers: Vec<&Transfer> = queue.iter().flatten().map(Arc::as_ref).collect();
        let may_be_gone = self.caller.fetches_with(&["--all", "-a"]) == Some(true);
        remote.transfer(&transfers, &self.objects, on_ref.as_deref(), may_be_gone);
    }
}
