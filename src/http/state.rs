//! What all requests share, and keeping it up to date while the server runs.
//!
//! The files are read again for each request and each TLS connection, and parsed only if their bytes have changed. So a
//! change takes effect at once, with no signal and no reliance on file times. A request keeps what it began with.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;

use super::certificate;
use super::limit::{Limit, RateLimit};
use super::log::log;
use crate::config::Config;
use crate::service::{Error, Result};

/// The configuration, the secret and the limits that all requests share.
pub struct Server {
    pub limit: Limit,
    /// These are counted apart, because one refused batch uses up a retry of each of its objects.
    pub anonymous_batches: RateLimit,
    pub anonymous_downloads: RateLimit,
    file: PathBuf,
    config: Mutex<Watched<Arc<Config>>>,
    /// `None` if the server was started without TLS.
    tls: Option<Mutex<Watched<TlsAcceptor>>>,
}

/// A value that was made from some files.
struct Watched<T> {
    /// The last valid one.
    value: T,
    /// What the files held at the last look. At the start that is not known.
    bytes: Option<Vec<Option<Vec<u8>>>>,
    is_broken: bool,
}

impl<T> Watched<T> {
    fn new(value: T) -> Self {
        Self { value, bytes: None, is_broken: false }
    }

    /// `what` names the files in the log, and `otherwise` says what happens while they are broken.
    fn refresh(&mut self, files: &[&Path], what: &str, otherwise: &str, load: impl FnOnce(&T) -> anyhow::Result<T>) {
        let bytes = Some(files.iter().map(|file| fs::read(file).ok()).collect());
        if bytes == self.bytes {
            return;
        }
        let loaded = load(&self.value);
        self.is_broken = loaded.is_err();
        match loaded {
            Ok(value) if self.bytes.is_none() => self.value = value,
            Ok(value) => {
                self.value = value;
                log(format!("loaded the new {what}"));
            }
            Err(error) => log(format!("cannot load the new {what}, so {otherwise}: {error:#}")),
        }
        self.bytes = bytes;
    }
}

impl Server {
    pub fn new(config: Config) -> anyhow::Result<Self> {
        let tls = config.http.certificate().map(|(cert, key)| certificate::load(cert, key)).transpose()?;
        Ok(Self {
            limit: Limit::default(),
            anonymous_batches: RateLimit::default(),
            anonymous_downloads: RateLimit::default(),
            file: config.file.clone().context("there is no configuration")?,
            config: Mutex::new(Watched::new(Arc::new(config))),
            tls: tls.map(Watched::new).map(Mutex::new),
        })
    }

    /// A broken file refuses everyone, because the change that broke it may have been meant to lock someone out.
    pub fn config(&self) -> Result<Arc<Config>> {
        match self.refresh_config() {
            (config, false) => Ok(config),
            _ => Err(Error::fault("the server's configuration has an error; its administrator can see the log")),
        }
    }

    /// The last valid configuration, and whether the file is broken now.
    pub fn refresh_config(&self) -> (Arc<Config>, bool) {
        let mut config = self.config.lock();
        config.refresh(&[&self.file], "configuration", "all requests are refused", |old| {
            let new = Config::load(Some(&self.file))?;
            if new.http.listen != old.http.listen || new.http.tls_cert.is_some() != old.http.tls_cert.is_some() {
                log("a change of http.listen, or turning TLS on or off, takes effect only after a restart");
            }
            Ok(Arc::new(new))
        });
        (config.value.clone(), config.is_broken)
    }

    /// A renewal replaces two files, one after the other, so the old certificate serves until they match again.
    pub fn tls(&self, config: &Config) -> Option<TlsAcceptor> {
        let mut tls = self.tls.as_ref()?.lock();
        if let Some((cert, key)) = config.http.certificate() {
            tls.refresh(&[cert, key], "certificate", "the old one stays in use", |_| certificate::load(cert, key));
        }
        Some(tls.value.clone())
    }
}
