//! The bridge: to git-lfs it is an HTTP server on loopback, and it does the work over SSH.
//!
//! | request | from | does |
//! |---|---|---|
//! | `/proof` | our own helpers | shows that this is still the bridge |
//! | `/connect` | the stand-in for ssh | begins a login, while git-lfs is still collecting its objects |
//! | `/authenticate` | the stand-in | waits for the login, and gives a git-lfs process its number `N` |
//! | `/share` | the stand-in | lets git use the same login |
//! | `/keep` | the stand-in | lets us use git's login, where that comes first |
//! | `/N/objects/batch`, `/N/locks...` | git-lfs | what the HTTP APIs say |
//! | `/N/wait` | our adapter | waits for a download, or learns why an upload has failed |

mod batches;
mod caller;
mod http;
mod locks;
mod server;
mod sessions;

use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use serde_json::{Value, from_slice, json};

pub use self::batches::ADAPTER;
use self::batches::Batches;
pub use self::caller::Caller;
pub use self::http::{ADDRESS_VARIABLE, Address, Client};
use self::server::Reply;
use self::sessions::Sessions;
pub use self::sessions::Span;
use super::open_error::OpenError;
use crate::protocol::Status;

/// The state that all requests to the bridge share.
pub struct Bridge {
    /// Whoever starts the bridge closes these.
    pub sessions: Sessions,
    callers: Mutex<Vec<Arc<Batches>>>,
}

impl Bridge {
    pub fn start(span: Span, is_quiet: bool) -> Result<(Address, Arc<Self>)> {
        let bridge = Arc::new(Self { sessions: Sessions::new(span, is_quiet), callers: Mutex::default() });
        let shared = bridge.clone();
        Ok((server::start(move |address, method, target, body| shared.answer(address, method, target, body))?, bridge))
    }

    fn answer(self: &Arc<Self>, address: &Address, method: &str, target: &str, body: &[u8]) -> Result<Reply> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let route: Vec<&str> = path.split('/').skip(1).collect();
        let number = route.first().and_then(|number| number.parse::<usize>().ok());
        let caller = number.and_then(|number| self.callers.lock().get(number).cloned()).context("no such caller");
        let body = match &route[..] {
            ["proof"] => json!(address.proof),
            ["connect"] => json!(self.begin_login(from_slice(body)?)),
            ["authenticate"] => self.authenticate(address, from_slice(body)?)?,
            ["share"] => json!(self.sessions.socket(&from_slice(body)?)),
            ["keep"] => json!(self.sessions.keep_login(from_slice(body)?)),
            [n, "objects", "batch"] => caller?.answer(from_slice(body)?, &format!("{}/{n}/wait", address.url()))?,
            [_, "wait"] => caller?.wait(from_slice(body)?)?,
            [_, "locks", rest @ ..] => return locks::answer(&mut caller?.remote.lock(), method, rest, query, body),
            _ => bail!("no such request"),
        };
        Ok((Status::OK, body))
    }

    /// git-lfs itself would log in now, so this is also when a failed login may be tried again.
    fn begin_login(self: &Arc<Self>, caller: Caller) {
        let (this, remote) = (self.clone(), self.sessions.find_or_renew(&caller));
        if let Some(mut remote) = remote.try_lock() {
            remote.forget_failure();
            remote.ssh.context = caller.ssh.context;
        }
        thread::spawn(move || this.sessions.connect(&remote));
    }

    /// Returns what `git-lfs-authenticate` would print, or null if the real one is to run.
    fn authenticate(&self, address: &Address, caller: Caller) -> Result<Value> {
        let has_setting = |value: &str| caller.protocols.iter().any(|found| found == value);
        let remote = match self.sessions.find(&caller) {
            // Only git-lfs knows whether the setting is for this URL. If so, it has not tried git-lfs-transfer.
            None if has_setting("never") => return Ok(Value::Null),
            found => found.unwrap_or_else(|| self.sessions.add(&caller)),
        };
        match self.sessions.connect(&remote) {
            Err(OpenError::NotPureSsh(_)) if !has_setting("always") => return Ok(Value::Null),
            Err(error) => bail!("{} {error}", caller.ssh.host),
            Ok(()) => {}
        }
        let mut callers = self.callers.lock();
        let href = format!("{}/{}", address.url(), callers.len());
        callers.push(Batches::new(caller, remote));
        // Without a time of its own, `lfs.defaulttokenttl` would apply.
        Ok(json!({"href": href, "header": {"Authorization": address.authorization()}, "expires_in": i32::MAX}))
    }
}
