//! Noting who has had which object, while `locks.stale` asks for that.

use super::session::Session;
use crate::config::Stale;
use crate::object::Oid;
use crate::store::{Receipt, Store};

impl Session {
    pub fn keeps_receipts(&self) -> bool {
        self.config.locks.stale != Stale::Allow
    }

    pub(super) fn note_upload(&self, store: &Store, oid: Oid, was_stored: bool) {
        match self.keeps_receipts() {
            true if was_stored => store.receipts().record(self.user(), Receipt::Uploaded, &[oid]),
            true => store.receipts().record_first_upload(self.user(), oid),
            false => {}
        }
    }

    /// Is called once an object has been sent, or when its signed URL is handed out. The reply must not be complete yet,
    /// or the client's request for a lock could come before its receipt.
    pub fn note_download(&self, oid: Oid) {
        let Ok(store) = self.store() else { return };
        if self.is_anonymous() {
            return;
        }
        if self.keeps_receipts() {
            store.receipts().record(self.user(), Receipt::Had, &[oid]);
        } else {
            self.has_stopped_tracking.call_once(|| store.receipts().stop_tracking());
        }
    }
}
