//! `host.audit`: one JSON line for each change and each refusal.

use std::env;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::config::Config;
use crate::protocol::Status;
use crate::text::printable_json;
use crate::{accounts, store, sys};

/// A line that is about to be written.
pub struct Entry {
    /// `None` if there is no audit log.
    line: Option<(File, Value)>,
}

/// Why something was not done.
pub struct Failure<'a> {
    pub status: Status,
    pub reason: &'a str,
}

impl Entry {
    /// Callers open the entry before they act, so that nothing is changed that could not be recorded.
    pub fn open(config: &Config, user: &str, repo: Option<&str>, what: &str) -> Result<Self> {
        let Some(path) = &config.audit else { return Ok(Self { line: None }) };
        let file = append_to(path).context("the server cannot open host.audit")?;
        let mut line = json!({"user": user, "repository": repo, "what": what});
        // A server that was started through sudo acts for its clients, not for whoever started it.
        if let Ok(person) = env::var("SUDO_USER").or_else(|_| env::var("DOAS_USER"))
            && user == accounts::name_of(sys::uid())
        {
            line["sudo_user"] = json!(person);
        }
        Ok(Self { line: Some((file, line)) })
    }

    /// Writes the line, with those of the JSON object's `fields` that are not null.
    pub fn write(self, failure: Option<Failure<'_>>, fields: Value) {
        let Some((mut file, mut line)) = self.line else { return };
        line["time"] = json!(sys::now());
        line["result"] = json!("ok");
        if let Some(Failure { status, reason }) = failure {
            line["result"] = json!(if status.is_server_error() { "failed" } else { "refused" });
            line["status"] = json!(status.0);
            line["reason"] = json!(reason);
        }
        for (key, value) in fields.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
            line[key] = value.clone();
        }
        // One write to a file opened for appending keeps the lines of parallel writers whole.
        if let Err(error) = file.write_all(printable_json(&format!("{line}\n")).as_bytes()) {
            let _ = writeln!(io::stderr(), "cannot write to host.audit: {error}");
        }
    }

    /// Like `write`, for work that answers no request and so has no status of its own.
    pub fn write_outcome<T>(self, outcome: &Result<T>, fields: Value) {
        let Err(error) = outcome else { return self.write(None, fields) };
        let status = error.downcast_ref().map_or(Status::SERVER_ERROR, store::Error::status);
        self.write(Some(Failure { status, reason: &format!("{error:#}") }), fields);
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    let is_new = !path.exists();
    let file = File::options().append(true).create(true).mode(0o660).open(path)?;
    // A log that root starts must stay open to the account whose directory it is in.
    if is_new && sys::is_root() {
        let directory = fs::metadata(path.parent().unwrap_or(path))?;
        fchown(&file, Some(directory.uid()), Some(directory.gid()))?;
    }
    Ok(file)
}
