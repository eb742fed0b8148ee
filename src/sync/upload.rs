//! Uploading objects.
//!
//! A *round* asks the server which of the pending objects it lacks, and sends those. Whatever is still pending after a
//! round, because the connection was lost, a delta went wrong or the server ran out of room, is for the next one.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use super::batch::{self, Action};
use super::connection::{Capabilities, Connection};
use super::objects::LocalObjects;
use super::pool::Pool;
use super::progress::Progress;
use super::put::{Put, Sent};
use super::range_writer::MIN_POOL_SIZE;
use super::shares::{Division, divide};
use super::transfer::{self, Outcome, Transfer};
use crate::object::{Object, Oid};
use crate::protocol::{Request, Signature, Status};

/// ssh's own window limits the bytes under way, so this only has to be large enough not to.
const WINDOW: usize = 4096;

/// Asking for the signature of a base that we lack costs a round trip, which only a large object repays.
const MIN_SIZE_FOR_REMOTE_BASE: u64 = 256 << 10;

/// What the uploads to one server share.
pub struct Uploader<'a> {
    pub objects: &'a LocalObjects,
    /// The ref that the server is to check the user's rights for.
    pub on_ref: Option<&'a str>,
    pub progress: &'a Progress,
    pub pool: &'a Pool,
    /// Is set to leave the puts that have not begun to the next round.
    pub is_over: AtomicBool,
}

/// How a run of puts uses the pool.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Alone,
    /// In ranges.
    Split,
    /// Alone until the pool has sessions. The put that is under way then goes on in ranges, and the others are left.
    UntilPoolIsReady,
}

impl Uploader<'_> {
    /// An older version must come before a newer one that has it as its base.
    pub fn round(&self, connection: &mut Connection, transfers: &[&Transfer]) -> io::Result<()> {
        let transfers = &transfer::pending(transfers);
        let mut puts = Vec::new();
        for (transfer, answer) in transfers.iter().zip(batch::ask(connection, transfers, self.on_ref)?) {
            match answer {
                Ok(Some(action)) => puts.extend(self.plan(transfer, action, connection.capabilities)),
                Ok(None) => self.finish_unsent(transfer),
                Err(refusal) => transfer.handle_refusal(refusal),
            }
        }
        drop_unusable_bases(connection, &mut puts)?;

        let mut unsent = Vec::from_iter(&puts);
        if self.pool.size() == 0 {
            let mode = if self.pool.may_help(&connection.watch) { Mode::UntilPoolIsReady } else { Mode::Alone };
            self.send_all(connection, &unsent, mode)?;
            unsent.retain(|put| !put.was_begun.load(Ordering::Relaxed));
        }
        let has_ranges = self.may_split(connection.capabilities) && self.pool.size() >= MIN_POOL_SIZE;
        let Division { split, shares } = divide(&unsent, |put| put.transfer, 1 + self.pool.size(), has_ranges);
        // Ranges wait only so long for their put, so that must not be behind another one.
        split.chunks(1).try_for_each(|put| self.send_all(connection, put, Mode::Split))?;
        self.pool.in_parallel(connection, &shares, |session, share| self.send_all(session, share, Mode::Alone))?;
        if connection.capabilities.is_foreign() {
            verify(connection, &puts)?;
        }
        Ok(())
    }

    fn may_split(&self, capabilities: Capabilities) -> bool {
        capabilities.put_ranges && !self.pool.refuses_ranges.load(Ordering::Relaxed)
    }

    fn send_all(&self, connection: &mut Connection, puts: &[&Put<'_>], mode: Mode) -> io::Result<()> {
        let capabilities = connection.capabilities;
        let must_yield =
            || self.is_over.load(Ordering::Relaxed) || mode == Mode::UntilPoolIsReady && self.pool.size() > 0;
        // A put whose base only the server has must wait for that base's signature, so it starts a run of its own.
        let lacks_base = |put: &Put<'_>| put.base.is_some_and(|base| !self.objects.has(base));
        for run in puts.chunk_by(|_, next| !lacks_base(next)).take_while(|_| !must_yield()) {
            let remote_base = run[0].base.filter(|_| lacks_base(run[0]));
            let mut fetched = remote_base.map(|base| fetch_signature(connection, base.oid)).transpose()?.flatten();
            connection.pipeline(
                run,
                WINDOW,
                |put, requests| {
                    if must_yield() {
                        return Ok(None);
                    }
                    put.was_begun.store(true, Ordering::Relaxed);
                    let signature = fetched.take().or_else(|| self.local_signature(put.base?));
                    let pool = (mode != Mode::Alone && self.may_split(capabilities)).then_some(self.pool);
                    let path = self.objects.path(put.transfer.object.oid);
                    let sent = put.send(&path, signature, pool, capabilities, self.progress, requests)?;
                    // That has emptied the pool, which the next round can fill again.
                    self.is_over.fetch_or(sent == Some(Sent::UntilRangeWasRefused), Ordering::Relaxed);
                    Ok(sent)
                },
                |put, sent, reply| {
                    // A server without room takes each body before it refuses it, but refuses a batch at once.
                    self.is_over.fetch_or(reply.status == Status::INSUFFICIENT_STORAGE, Ordering::Relaxed);
                    put.receive(sent, reply, capabilities, self.pool)
                },
            )?;
        }
        Ok(())
    }

    /// An object that we were sending when the connection was lost may have arrived.
    fn finish_unsent(&self, transfer: &Transfer) {
        let counted = transfer.counted.load(Ordering::Relaxed);
        self.progress.skip(transfer.object.size.saturating_sub(counted));
        transfer.finish(if counted > 0 { Outcome::Transferred } else { Outcome::NotNeeded });
    }

    /// Returns `None` if this side lacks the object too.
    fn plan<'t>(&self, transfer: &'t Transfer, mut action: Action, capabilities: Capabilities) -> Option<Put<'t>> {
        if !self.objects.has(transfer.object) {
            transfer.finish(Outcome::Skipped("neither the server nor this repository has it".to_owned()));
            return None;
        }
        if !transfer.may_take_shortcut() || action.offset >= transfer.object.size {
            action.offset = 0;
        }
        let is_worth_it = |base: &Object| self.objects.has(*base) || transfer.object.size >= MIN_SIZE_FOR_REMOTE_BASE;
        let base = transfer.base.filter(|base| capabilities.delta && transfer.may_take_shortcut() && is_worth_it(base));
        Some(Put { transfer, action, base, was_begun: false.into(), awaits_verify: false.into() })
    }

    fn local_signature(&self, base: Object) -> Option<Signature> {
        let file = File::open(self.objects.path(base.oid)).ok()?;
        Signature::compute(file, base.size).ok()
    }
}

/// Keeps a base only if an earlier put brings it, or the server says that it has it.
fn drop_unusable_bases(connection: &mut Connection, puts: &mut [Put<'_>]) -> io::Result<()> {
    let (mut uploaded, mut in_doubt) = (HashSet::new(), Vec::new());
    for put in puts.iter() {
        in_doubt.extend(put.base.filter(|base| !uploaded.contains(base)));
        uploaded.insert(put.transfer.object);
    }
    // Unlike a batch, a verify does not claim that we have the object.
    let mut missing = HashSet::new();
    connection.pipeline(
        &in_doubt,
        WINDOW,
        |base, requests| requests.send(&Request::Verify(*base), &[]).map(Some),
        |base, (), reply| reply.refusal().map(|refusal| missing.extend(refusal.map(|_| *base))),
    )?;
    for put in puts {
        put.base.take_if(|base| missing.contains(base));
    }
    Ok(())
}

/// Returns `None` if the server cannot give it.
fn fetch_signature(connection: &mut Connection, base: Oid) -> io::Result<Option<Signature>> {
    connection.exchange(&Request::ListChunks(base), |reply| {
        Ok(if reply.refusal()?.is_none() { Signature::read_from(&mut reply.body).ok() } else { None })
    })
}

/// Another server may not count an object as stored until it has been verified.
fn verify(connection: &mut Connection, puts: &[Put<'_>]) -> io::Result<()> {
    let accepted: Vec<&Put<'_>> = puts.iter().filter(|put| put.awaits_verify.load(Ordering::Relaxed)).collect();
    connection.pipeline(
        &accepted,
        WINDOW,
        |put, requests| requests.send(&Request::Verify(put.transfer.object), &put.action.credentials).map(Some),
        |put, (), reply| {
            match reply.refusal()? {
                None => put.transfer.finish(Outcome::Transferred),
                Some(refusal) => put.transfer.handle_refusal(refusal),
            }
            Ok(())
        },
    )
}
