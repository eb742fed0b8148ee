//! `host.audit`: one JSON line for each change and each refusal.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use serde_json::{Value, json};

use super::error::{Error, Result};
use crate::config::Config;
use crate::sys;

/// A line that is about to be written.
pub struct Entry {
    line: Option<(File, Value)>,
}

impl Entry {
    /// Opens the log before the deed, so that nothing is changed that could not be recorded.
    pub fn open(config: &Config, user: &str, repo: Option<&str>, what: &str) -> Result<Self> {
        let Some(path) = &config.audit else { return Ok(Self { line: None }) };
        let file =
            append_to(path).map_err(|error| Error::fault(format!("the server cannot open host.audit: {error}")))?;
        Ok(Self { line: Some((file, json!({"user": user, "repository": repo, "what": what}))) })
    }

    /// Writes it with the outcome and the fields of `more`.
    pub fn close<T>(self, outcome: &Result<T>, more: Value) {
        let Some((mut file, mut line)) = self.line else { return };
        line["time"] = json!(sys::now());
        line["result"] = json!("ok");
        if let Err(error) = outcome {
            line["result"] = json!(if !error.status.is_server_error() { "refused" } else { "failed" });
            line["status"] = json!(error.status.code());
            line["reason"] = json!(error.message);
        }
        for (key, value) in more.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
            line[key] = value.clone();
        }
        // One write to a file opened for appending keeps the lines of parallel writers whole.
        if let Err(error) = file.write_all(format!("{line}\n").as_bytes()) {
            let _ = writeln!(io::stderr(), "cannot write to host.audit: {error}");
        }
    }
}

/// Records a refusal and hands it back. It stands whether or not it could be recorded.
pub fn refusal(config: &Config, user: &str, repo: Option<&str>, what: &str, error: Error, more: Value) -> Error {
    if let Ok(entry) = Entry::open(config, user, repo, what) {
        entry.close::<()>(&Err(error.clone()), more);
    }
    error
}

fn append_to(path: &Path) -> io::Result<File> {
    let is_new = !path.exists();
    let file = File::options().append(true).create(true).mode(0o660).open(path)?;
    // A log that root starts must stay open to the account whose folder it is in.
    if is_new && sys::is_root() {
        let folder = fs::metadata(path.parent().unwrap_or(path))?;
        fchown(&file, Some(folder.uid()), Some(folder.gid()))?;
    }
    Ok(file)
}
