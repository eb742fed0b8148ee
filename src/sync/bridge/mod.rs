//! The bridge: to git-lfs it is an HTTP server on loopback, and it does the work over SSH.
//!
//! | request | from | does |
//! |---|---|---|
//! | `/proof` | our own helpers | shows that this is still the bridge |
//! | `/connect` | the stand-in for ssh | begins a login, while git-lfs is still collecting its objects |
//! | `/authenticate` | the stand-in | waits for the login, and gives a git-lfs process its number `N` |
//! | `/share` | the stand-in | lets git use the same login |
//! | `/N/objects/batch`, `/N/locks...` | git-lfs | what the HTTP APIs say |
//! | `/N/wait` | our adapter | waits for a download |

mod batches;
mod http;
mod locks;
mod server;
mod sessions;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::{Context, Result, bail};
use serde_json::{Value, from_slice, json};

use self::batches::Batches;
pub use self::batches::{ADAPTER, Options};
pub use self::http::{ADDRESS_VARIABLE, Address, Client};
use self::server::Reply;
pub use self::sessions::Target;
use self::sessions::{Sessions, locked};
use super::connection::OpenError;
use super::objects::LocalObjects;
use super::plan::Planner;

/// A git-lfs process that wants to authenticate.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Caller {
    pub target: Target,
    pub directory: PathBuf,
    /// Its `lfs` directory.
    pub store: PathBuf,
    pub options: Options,
    /// What `lfs.sshtransfer` says for any URL of this host.
    pub protocols: Vec<String>,
}

/// Dropping it ends the connections, and prints what was transferred.
pub struct Bridge {
    pub address: Address,
    state: Arc<State>,
    is_quiet: bool,
}

struct State {
    sessions: Sessions,
    callers: Mutex<Vec<Arc<Batches>>>,
}

impl Bridge {
    pub fn start(is_quiet: bool) -> Result<Self> {
        let state = Arc::new(State { sessions: Sessions::new(is_quiet), callers: Mutex::default() });
        let shared = state.clone();
        let address = server::start(move |address, method, target, body| shared.answer(address, method, target, body))?;
        Ok(Self { address, state, is_quiet })
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        self.state.sessions.close(self.is_quiet);
    }
}

impl State {
    fn answer(self: &Arc<Self>, address: &Address, method: &str, target: &str, body: &[u8]) -> Result<Reply> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let caller = |number: &str| {
            let found = number.parse().ok().and_then(|number: usize| locked(&self.callers).get(number).cloned());
            found.context("there is no such caller")
        };
        let body = match path.split('/').skip(1).collect::<Vec<_>>()[..] {
            ["proof"] => json!(address.proof),
            ["connect"] => json!(self.begin_login(from_slice(body)?)),
            ["authenticate"] => self.authenticate(address, from_slice(body)?)?,
            ["share"] => json!(self.sessions.sharing(&from_slice(body)?)),
            [number, "objects", "batch"] => {
                caller(number)?.answer(from_slice(body)?, &format!("{}/{number}/wait", address.url()))?
            }
            [number, "wait"] => caller(number)?.wait(from_slice(body)?)?,
            [number, "locks", ref route @ ..] => {
                return locks::answer(&mut locked(&caller(number)?.remote), method, route, query, body);
            }
            _ => bail!("there is no such request"),
        };
        Ok((200, body))
    }

    /// git-lfs itself would log in now, so this is also when a failed login may be tried again.
    fn begin_login(self: &Arc<Self>, target: Target) {
        let (this, remote) = (self.clone(), self.sessions.find_or_add(target.clone()));
        if let Ok(mut remote) = remote.try_lock() {
            remote.forget_failure();
            remote.ssh.context = target.ssh.context;
        }
        thread::spawn(move || this.sessions.connect(&remote));
    }

    /// Returns what `git-lfs-authenticate` would print, or null if the real one is to run.
    fn authenticate(
        &self,
        address: &Address,
        Caller { target, directory, store, options, protocols }: Caller,
    ) -> Result<Value> {
        // Only git-lfs knows whether the setting is for this URL. If so, it has not tried git-lfs-transfer.
        if protocols.iter().any(|value| value == "never") && self.sessions.find(&target).is_none() {
            return Ok(Value::Null);
        }
        let (host, direction, remote) = (target.ssh.host.clone(), target.direction, self.sessions.find_or_add(target));
        match self.sessions.connect(&remote) {
            Err(OpenError::NotPureSsh(_)) if !protocols.iter().any(|value| value == "always") => {
                return Ok(Value::Null);
            }
            Err(error) => bail!("{host} {error}"),
            Ok(()) => {}
        }
        let (objects, planner, mut callers) =
            (LocalObjects::new(store), Planner::new(directory), locked(&self.callers));
        let href = format!("{}/{}", address.url(), callers.len());
        callers.push(Arc::new(Batches { remote, direction, objects, planner, options, state: Mutex::default() }));
        // Without a time of its own, `lfs.defaulttokenttl` would apply.
        Ok(json!({"href": href, "header": {"Authorization": address.authorization()}, "expires_in": i32::MAX}))
    }
}
