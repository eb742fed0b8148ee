//! Limits on requests, so that one user's clients, or strangers, cannot starve the rest.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::protocol::Status;
use crate::service::{Error, Result};

/// How many requests each user has under way. All anonymous clients count as one user.
#[derive(Default)]
pub struct Limit {
    under_way: Mutex<HashMap<String, Weak<()>>>,
}

/// A place among the requests that may run. It is given back when it is dropped.
pub struct Permit {
    _share: Arc<()>,
}

impl Limit {
    pub fn enter(&self, user: &str, most: u64) -> Result<Permit> {
        let mut under_way = self.under_way.lock();
        under_way.retain(|_, count| count.strong_count() > 0);
        let share = under_way.get(user).and_then(Weak::upgrade).unwrap_or_default();
        if Arc::strong_count(&share) as u64 > most {
            let message = format!("{user} has {most} requests under way, which is the limit; try again");
            return Err(Error::new(Status::TOO_MANY_REQUESTS, message));
        }
        under_way.insert(user.to_owned(), Arc::downgrade(&share));
        Ok(Permit { _share: share })
    }
}

/// How far a client may run ahead of its rate.
const BURST: Duration = Duration::from_secs(5);

/// git-lfs gives up on an object after a few refusals, so a download that is only this much too early waits instead. Its
/// eight parallel downloads then all get through at any rate from 16 in a second.
pub const DOWNLOAD_PATIENCE: Duration = Duration::from_millis(500);

/// How many requests each address makes in a second.
#[derive(Default)]
pub struct RateLimit {
    /// For each address, when its requests so far would have been made at exactly the allowed rate.
    paid_until: Mutex<HashMap<IpAddr, Instant>>,
}

impl RateLimit {
    /// Returns how long the request must wait for its turn, and refuses it if that is longer than `patience`.
    pub fn count(&self, address: IpAddr, per_second: u64, patience: Duration) -> Result<Duration> {
        let address = match address.to_canonical() {
            // One IPv6 client usually has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & (u128::MAX << 64)).into(),
            address => address,
        };
        let now = Instant::now();
        let mut paid_until = self.paid_until.lock();
        paid_until.retain(|_, time| *time > now);
        let time = paid_until.entry(address).or_insert(now);
        let wait = time.saturating_duration_since(now + BURST);
        if wait > patience {
            let message = format!("without a token, an address may make {per_second} requests in a second; try again");
            return Err(Error::new(Status::TOO_MANY_REQUESTS, message));
        }
        *time += Duration::from_secs(1).div_f64(per_second as f64);
        Ok(wait)
    }
}
