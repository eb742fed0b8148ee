//! Noting who has had which object, while `locks.stale` asks for that.

use super::session::Session;
use crate::config::Stale;
use crate::object::Oid;
use crate::store::Receipt;

impl Session {
    pub(super) fn keeps_receipts(&self) -> bool {
        self.config.locks.stale != Stale::Allow
    }

    /// Is called as a download begins, or when its signed URL is handed out.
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
