//! Requests about the operation lock. Clients can see it and force it off, but cannot take it.

use serde_json::json;

use super::error::{Error, Result};
use super::session::Session;
use crate::config::Role;
use crate::store::Operation;

impl Session {
    pub fn operation(&self) -> Result<Operation> {
        self.store()?.operation_lock().holder()?.ok_or_else(|| Error::not_found("no operation holds this repository"))
    }

    pub fn force_off_operation(&self) -> Result<Operation> {
        self.audited("release-operation", json!({}), |fields| {
            self.check_writer()?;
            let operation = self.operation()?;
            *fields = json!({"owner": operation.actor, "intent": operation.intent});
            if operation.actor != self.user() && self.rights.role != Role::Admin {
                return Err(Error::forbidden(format!("this is {operation}; only they or an admin may force it off")));
            }
            self.store()?.operation_lock().force_release(&operation)?;
            Ok(operation)
        })
    }
}
