//! git-lfs's protocol for a transfer agent: one line of JSON for each event, on standard input and output.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::object::{Direction, Object};

#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Event {
    Init {
        operation: Direction,
        remote: String,
    },
    #[serde(rename = "download", alias = "upload")]
    Transfer {
        #[serde(flatten)]
        object: Object,
        /// From the reply to the batch, if there was one.
        action: Value,
    },
    Terminate,
}

/// `init` gets the remote's name. What it returns is called for each object and its action, and says where the object
/// is in the local store. git-lfs checks that file, and renames it to the same path.
pub fn serve<T>(init: impl Fn(&str, Direction) -> Result<T>) -> Result<()>
where
    T: FnMut(Object, &Value) -> Result<PathBuf>,
{
    let (mut agent, send) = (None, |event: Value| writeln!(io::stdout(), "{event}"));
    for line in io::stdin().lines() {
        let event =
            serde_json::from_str(&line?).context("this command is for git-lfs to run, and expects its events")?;
        let (mut reply, failure) = match (event, &mut agent) {
            (Event::Terminate, _) => break,
            (Event::Init { operation, remote }, _) => {
                (json!({}), init(&remote, operation).map(|new| agent = Some(new)).err())
            }
            (Event::Transfer { object: object @ Object { oid, size }, action }, Some(transfer)) => {
                let path = transfer(object, &action);
                if path.is_ok() {
                    send(json!({"event": "progress", "oid": oid, "bytesSoFar": size, "bytesSinceLast": size}))?;
                }
                let shown = path.as_ref().ok().map(|path| path.to_string_lossy());
                (json!({"event": "complete", "oid": oid, "path": shown}), path.err())
            }
            (_, None) => bail!("git-lfs asked for a transfer before it sent init"),
        };
        if let Some(error) = failure {
            reply["error"] = json!({"code": 1, "message": format!("git-lfs-sync: {error:#}")});
        }
        send(reply)?;
    }
    Ok(())
}
