//! Downloading objects.
//!
//! A *round* asks for the pending objects. Whatever is still pending after it, because the connection was lost, a delta
//! went wrong or its base had yet to arrive, is taken up by the next one.

use std::collections::HashSet;
use std::{io, iter};

use super::base::LocalBase;
use super::batch::{self, Action, Answer, is_offered};
use super::connection::{Capabilities, Connection, Reply, Requests};
use super::objects::{Incoming, LocalObjects, MIN_RESUMABLE_SIZE, StoreError};
use super::pool::Pool;
use super::progress::Progress;
use super::range_reader::RangeReader;
use super::shares::{Division, divide};
use super::transfer::{self, Outcome, Refusal, Transfer};
use crate::expiry::Expiry;
use crate::object::Object;
use crate::protocol::payload::Encoding;
use crate::protocol::request::{Delta, Get};
use crate::protocol::verify::Rejected;
use crate::protocol::{Base, Message, Signature, Status};

/// Enough small objects to fill a long, fast link.
const WINDOW: usize = 1024;

/// Each request for a large object keeps a file open, and some systems allow a process only 256.
const WINDOW_FOR_LARGE_OBJECTS: usize = 32;

/// Waiting for a base that is itself being downloaded costs a round trip, which only a large object repays.
const MIN_SIZE_TO_WAIT_FOR_BASE: u64 = 256 << 10;

/// Our server needs no batch. But with so many bytes, one is worth its round trip: it confirms the objects, so that git-lfs
/// can check out the first while the others arrive.
const MIN_SIZE_FOR_BATCH: u64 = 32 << 20;

/// What the downloads from one server share.
pub struct Downloader<'a> {
    pub objects: &'a LocalObjects,
    pub on_ref: Option<&'a str>,
    pub progress: &'a Progress,
    pub pool: &'a Pool,
    /// Those of the first session.
    pub capabilities: Capabilities,
    /// Whether it is only worth a warning that the server has removed an object on purpose.
    pub may_be_gone: bool,
}

/// How an object was asked for.
struct Asked {
    /// Is opened in advance if the object is resumable, because the request depends on what it holds.
    incoming: Option<Incoming>,
    base: Option<Object>,
}

impl Downloader<'_> {
    /// Gives each transfer its outcome. A base that is among the transfers must come before those that use it.
    pub fn run(&self, connection: &mut Connection, transfers: &[&Transfer]) -> io::Result<()> {
        let pending = transfer::pending(transfers);
        let unconfirmed = Vec::from_iter(pending.iter().copied().filter(|transfer| transfer.confirmed.get().is_none()));
        let is_large = unconfirmed.len() > 1 && transfer::total_size(unconfirmed) >= MIN_SIZE_FOR_BATCH;
        if !self.capabilities.is_foreign() && (is_large || pending.iter().any(|transfer| transfer.is_question)) {
            // A get tells what is wrong with each of the others.
            let answers = self.confirm(connection, &pending)?;
            let doubtful = pending.iter().zip(answers).filter(|(_, answer)| !is_offered(answer));
            self.round(connection, &doubtful.map(|(transfer, _)| *transfer).collect::<Vec<_>>())?;
        }
        while let pending @ [_, ..] = &transfer::pending(transfers)[..] {
            self.round(connection, &without_those_waiting_for_a_base(pending.to_vec(), self.capabilities))?;
        }
        Ok(())
    }

    fn confirm(&self, connection: &mut Connection, transfers: &[&Transfer]) -> io::Result<Vec<Answer>> {
        let answers = batch::ask(connection, transfers, self.on_ref)?;
        for (transfer, _) in transfers.iter().zip(&answers).filter(|(_, answer)| is_offered(answer)) {
            if transfer.is_question { transfer.finish(Outcome::NotNeeded) } else { _ = transfer.confirmed.set(()) }
        }
        Ok(answers)
    }

    fn round(&self, connection: &mut Connection, transfers: &[&Transfer]) -> io::Result<()> {
        let answers = if self.capabilities.is_foreign() {
            self.confirm(connection, transfers)?
        } else {
            vec![Ok(Some(Action::default())); transfers.len()]
        };
        let mut gets = Vec::new();
        for (&transfer, answer) in transfers.iter().zip(answers).filter(|(transfer, _)| transfer.is_pending()) {
            match answer {
                Ok(Some(action)) => gets.push((transfer, action)),
                Ok(None) => transfer.fail("it is not on the server"),
                Err(refusal) => transfer.handle_refusal(refusal),
            }
        }
        let (sessions, has_ranges) = (1 + self.pool.size(), self.capabilities.get_ranges);
        let Division { split, shares } = divide(&Vec::from_iter(&gets), |(transfer, _)| transfer, sessions, has_ranges);
        split.iter().try_for_each(|(transfer, _)| self.get_in_ranges(connection, transfer))?;
        self.pool.in_parallel(connection, &shares, |session, share| {
            let (small, large): (Vec<_>, Vec<_>) =
                share.iter().copied().partition(|(transfer, _)| transfer.object.size < MIN_RESUMABLE_SIZE);
            for (gets, window) in [(small, WINDOW), (large, WINDOW_FOR_LARGE_OBJECTS.div_ceil(shares.len()))] {
                session.pipeline(
                    &gets,
                    window,
                    |(transfer, action), requests| self.ask(transfer, action, requests),
                    |(transfer, _), mut asked, reply| {
                        asked.incoming.iter_mut().for_each(|incoming| incoming.is_one_of_many = shares.len() > 1);
                        self.receive(transfer, asked, reply)
                    },
                )?;
            }
            Ok(())
        })
    }

    fn get_in_ranges(&self, first: &mut Connection, transfer: &Transfer) -> io::Result<()> {
        let Ok(Some(incoming)) = self.open_in_advance(transfer) else { return Ok(()) };
        let base = self.signature(transfer);
        let (offset, took_shortcut) = (incoming.offset, base.is_some() || incoming.offset > 0);
        let on_refusal = |reply: &Message, refusal| self.handle_refusal(transfer, reply, refusal, took_shortcut);
        let mut others = self.pool.sessions();
        let sessions = iter::once(first).chain(&mut *others).collect();
        let mut ranges = RangeReader::new(sessions, transfer.object, offset, base, &on_refusal);
        let mut tracked = self.progress.track(&mut ranges, &transfer.counted, offset);
        let stored = self.objects.finish(transfer.object, incoming, &mut tracked);
        if !ranges.finish()? {
            conclude(transfer, stored, took_shortcut);
        }
        Ok(())
    }

    fn ask(&self, transfer: &Transfer, action: &Action, requests: &mut Requests) -> io::Result<Option<Asked>> {
        let Ok(incoming) = self.open_in_advance(transfer) else { return Ok(None) };
        let (Object { oid, size }, offset) = (transfer.object, incoming.as_ref().map_or(0, |incoming| incoming.offset));
        // With so many requests under way, the base does not stay open.
        let signature = self.signature(transfer).map(|(_, signature)| signature);
        let (is_compressed, delta) = (self.capabilities.compression, signature.as_ref().map(|_| Delta::AgainstBody));
        let get = Get { oid, size: Some(size), offset, length: None, is_compressed, delta };
        requests.get(get, &action.credentials, signature.as_ref())?;
        Ok(Some(Asked { incoming, base: transfer.base.filter(|_| signature.is_some()) }))
    }

    /// The base and its signature, if the object is to come as a delta.
    fn signature(&self, transfer: &Transfer) -> Option<(LocalBase<'_>, Signature)> {
        let base = transfer.base.filter(|_| self.capabilities.delta && transfer.may_take_shortcut())?;
        let base = LocalBase::open(base, self.objects, self.progress).ok()?;
        base.signature().ok().map(|signature| (base, signature))
    }

    /// After an error, the transfer has failed.
    fn open_in_advance(&self, transfer: &Transfer) -> Result<Option<Incoming>, ()> {
        let open = || {
            let mut incoming = self.objects.begin(transfer.object)?;
            if !self.capabilities.resume || !transfer.may_take_shortcut() {
                incoming.restart()?;
            }
            Ok(incoming)
        };
        let opened = (transfer.object.size >= MIN_RESUMABLE_SIZE).then(open).transpose();
        opened.map_err(|error| transfer.fail(StoreError::Write(error)))
    }

    fn receive(&self, transfer: &Transfer, asked: Asked, reply: &mut Reply<'_>) -> io::Result<()> {
        let took_shortcut = asked.base.is_some() || asked.incoming.as_ref().is_some_and(|incoming| incoming.offset > 0);
        if let Some(refusal) = reply.refusal()? {
            self.handle_refusal(transfer, &reply.head, refusal, took_shortcut);
            return Ok(());
        }
        match self.store(transfer, asked, &mut reply.body) {
            // The transfer stays pending, and the caller learns of the lost connection as it finishes the reply.
            Err(_) if reply.body.has_failed() => {}
            stored => conclude(transfer, stored, took_shortcut),
        }
        Ok(())
    }

    fn handle_refusal(&self, transfer: &Transfer, reply: &Message, refusal: Refusal, took_shortcut: bool) {
        match refusal.status {
            Status::BAD_REQUEST if took_shortcut => transfer.retry_in_full(),
            Status::GONE if self.may_be_gone => {
                transfer.expiry.get_or_init(|| expiry_in(reply, &refusal.message, transfer.object));
                transfer.finish(Outcome::Skipped(refusal.message));
            }
            _ => transfer.handle_refusal(refusal),
        }
    }

    fn store(&self, transfer: &Transfer, asked: Asked, body: &mut dyn io::Read) -> Result<(), StoreError> {
        let incoming = asked.incoming.map_or_else(|| self.objects.begin(transfer.object), Ok)?;
        let open = |base| LocalBase::open(base, self.objects, self.progress);
        let base = asked.base.map(open).transpose().map_err(Rejected::Unreadable)?;
        let base = base.as_ref().map(|base| Box::new(base) as Box<dyn Base>);
        let encoding = Encoding { is_compressed: self.capabilities.compression, base };
        let decoded = encoding.decode(body).map_err(Rejected::Unreadable)?;
        let mut tracked = self.progress.track(decoded, &transfer.counted, incoming.offset);
        self.objects.finish(transfer.object, incoming, &mut tracked)
    }
}

fn conclude(transfer: &Transfer, stored: Result<(), StoreError>, took_shortcut: bool) {
    match stored {
        Ok(()) => transfer.finish(Outcome::Transferred),
        Err(StoreError::Rejected(_)) if took_shortcut => transfer.retry_in_full(),
        Err(error) => transfer.fail(error),
    }
}

fn expiry_in(reply: &Message, message: &str, object: Object) -> Expiry {
    let described = Expiry::from_message(object, message);
    Expiry {
        expired_at: reply.argument("expired-at").and_then(|time| time.parse().ok()).unwrap_or(described.expired_at),
        rule: reply.argument("rule").unwrap_or(&described.rule).to_owned(),
        ..described
    }
}

/// The first transfer never waits, so every round gets something done.
fn without_those_waiting_for_a_base(mut transfers: Vec<&Transfer>, capabilities: Capabilities) -> Vec<&Transfer> {
    let mut earlier = HashSet::new();
    transfers.retain(|transfer| {
        let can_wait = capabilities.delta && transfer.object.size >= MIN_SIZE_TO_WAIT_FOR_BASE;
        let waits = can_wait && transfer.base.is_some_and(|base| earlier.contains(&base));
        earlier.insert(transfer.object);
        !waits
    });
    transfers
}
