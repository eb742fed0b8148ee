//! How many requests each user has under way, so that one user's slow clients cannot starve the rest.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::protocol::Status;
use crate::service::{Error, Result};

pub struct Limit {
    most: u64,
    under_way: Mutex<HashMap<String, Weak<()>>>,
}

/// Counts as one request until it is dropped.
pub struct Permit {
    _share: Arc<()>,
}

impl Limit {
    pub fn new(most: u64) -> Self {
        Self { most, under_way: Mutex::default() }
    }

    pub fn enter(&self, user: &str) -> Result<Permit> {
        let mut under_way = self.under_way.lock().unwrap_or_else(PoisonError::into_inner);
        under_way.retain(|_, count| count.strong_count() > 0);
        let share = under_way.get(user).and_then(Weak::upgrade).unwrap_or_default();
        if Arc::strong_count(&share) as u64 > self.most {
            return Err(Error::new(
                Status::TooManyRequests,
                format!("{user} has {} requests under way, which is the limit; try again", self.most),
            ));
        }
        under_way.insert(user.to_owned(), Arc::downgrade(&share));
        Ok(Permit { _share: share })
    }
}
