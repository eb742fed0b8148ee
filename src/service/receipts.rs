//! Noting who has had which object, while `locks.stale` asks for that.

use super::session::Session;
use crate::config::Stale;
use crate::object::Oid;
use crate::store::Receipt;

impl Session {
    pub fn keeps_receipts(&self) -> bool {
        self.config.locks.stale != Stale::Allow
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
