//! The secret that signs tokens. Whoever can read it can be any user.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::config::Config;
use crate::durable;
use crate::sys;
use crate::text::random_hex;

const MIN_BYTES: usize = 32;

/// Read afresh for each use, so that a new secret takes effect at once. Errors name the key, not the
/// path, because clients see them.
pub fn load(config: &Config) -> Result<Vec<u8>> {
    let file = config.http.secret_file.as_deref().context("there is no configuration, so no http.secretFile")?;
    if fs::symlink_metadata(file).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
        create(file, config).context("the server cannot make its secret, http.secretFile")?;
    }
    read(file)
}

pub fn read(file: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mode = File::open(file)
        .and_then(|mut file| file.read_to_end(&mut bytes).and_then(|_| file.metadata()))
        .context("this account cannot read the server's secret, http.secretFile")?
        .mode();
    ensure!(mode & 0o006 == 0, "the secret in http.secretFile is open to all accounts; remove it, or chmod it to 600");
    let secret = bytes.trim_ascii();
    ensure!(secret.len() >= MIN_BYTES, "the secret in http.secretFile is shorter than {MIN_BYTES} bytes; remove it");
    Ok(secret.to_vec())
}

/// Of several programs that start together, the first to give its whole file the name wins.
fn create(file: &Path, config: &Config) -> io::Result<()> {
    let directory = file.parent().unwrap_or(file);
    // It is the account that owns the repositories that will need it.
    let owner = sys::is_root().then(|| fs::metadata(config.root.as_deref().unwrap_or(directory)).ok()).flatten();
    match durable::create_as(file, format!("{}\n", random_hex::<MIN_BYTES>()), 0o600, owner.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        outcome => outcome,
    }
}
