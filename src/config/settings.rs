//! What the configuration says, and the default of each setting.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use gix_glob::wildmatch::Mode;
use serde::{Deserialize, Serialize};
use ssh_key::PublicKey;

use super::space::Space;
use super::values;

/// The whole configuration, checked and with its defaults filled in.
#[derive(Debug, Default)]
pub struct Config {
    /// Where this was read from; absolute.
    pub file: Option<PathBuf>,
    pub root: Option<PathBuf>,
    pub audit: Option<PathBuf>,
    pub users: BTreeMap<String, Vec<PublicKey>>,
    pub groups: BTreeMap<String, Vec<String>>,
    /// One for each `[repo]` section, even an empty one.
    pub rules: Vec<Rule>,
    pub access_command: Option<PathBuf>,
    /// Whether the principal of an SSH certificate names the user.
    pub principals: bool,
    pub storage: Storage,
    pub locks: Locks,
    pub push: Push,
    /// Whether `git archive --remote` gives contents in place of pointers.
    pub archive_lfs: bool,
    pub space: Space,
    pub decline_transfer: bool,
    pub http: Http,
    pub maintenance: Maintenance,
    pub warnings: Vec<Warning>,
}

/// A line of `Config::file` that is valid, but probably does not mean what its author meant.
#[derive(Debug)]
pub struct Warning {
    pub line: usize,
    pub message: String,
    pub fix: &'static str,
    /// The first line of a `[retention]` section that may keep less than was meant because of this.
    pub weakens_section: Option<usize>,
}

/// What a user may do in a repository. Each role holds the one before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    #[value(skip)]
    None,
    Read,
    Write,
    Admin,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        [Self::None, Self::Read, Self::Write, Self::Admin].into_iter().find(|role| role.name() == name)
    }
}

/// One `[repo]` section.
#[derive(Debug)]
pub struct Rule {
    pub pattern: String,
    pub grants: Vec<Grant>,
}

impl Rule {
    pub fn matches(&self, name: &str) -> bool {
        values::matches(&self.pattern, name)
    }
}

/// One role that a rule gives.
#[derive(Debug)]
pub struct Grant {
    pub role: Role,
    pub who: Who,
    /// Limits a `write` to this ref and those below it.
    pub on_ref: Option<String>,
}

/// Whom a grant is for.
#[derive(Debug, PartialEq)]
pub enum Who {
    All,
    /// Whoever comes over HTTP without a token.
    Anonymous,
    Group(String),
    User(String),
}

/// As a rule spells it.
impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("@all"),
            Self::Anonymous => f.write_str("@anonymous"),
            Self::Group(name) => write!(f, "@{name}"),
            Self::User(name) => f.write_str(name),
        }
    }
}

/// The `[storage]` section.
#[derive(Clone, Debug)]
pub struct Storage {
    pub fsync: bool,
    pub max_object_size: Option<u64>,
    pub min_free: u64,
    /// `s3://BUCKET` or `s3://BUCKET/PREFIX`.
    pub url: Option<String>,
    pub credentials_file: Option<PathBuf>,
    pub instance_credentials: bool,
    pub redirect: bool,
    pub timeout: Duration,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            fsync: true,
            max_object_size: None,
            min_free: 256 << 20,
            url: None,
            credentials_file: None,
            instance_credentials: false,
            redirect: false,
            timeout: Duration::from_secs(30),
        }
    }
}

/// The `[locks]` section.
#[derive(Debug)]
pub struct Locks {
    pub ignore_case: bool,
    pub release_on_push: bool,
    pub stale: Stale,
    /// Patterns for the branches on which a newer version makes a lock stale. None means all.
    pub branches: Vec<String>,
    /// Patterns for the branches that go their own way, so that no other is compared with them.
    pub independent: Vec<String>,
}

/// What to do about a lock request from a user who lacks the newest version of the file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stale {
    Allow,
    Warn,
    Refuse,
}

impl Locks {
    pub fn counts_branch(&self, full_name: &str) -> bool {
        self.branches.is_empty() || matches_branch(&self.branches, full_name)
    }

    pub fn is_independent(&self, full_name: &str) -> bool {
        matches_branch(&self.independent, full_name)
    }
}

/// As in a refspec, `*` also matches slashes.
fn matches_branch(patterns: &[String], full_name: &str) -> bool {
    patterns.iter().any(|pattern| gix_glob::wildmatch(pattern.as_str().into(), full_name.into(), Mode::empty()))
}

impl Default for Locks {
    fn default() -> Self {
        Self {
            ignore_case: true,
            release_on_push: false,
            stale: Stale::Allow,
            branches: Vec::new(),
            independent: Vec::new(),
        }
    }
}

/// What the hook refuses to let into git itself.
#[derive(Debug, Default)]
pub struct Push {
    pub require_pointers: bool,
    pub max_blob_size: Option<u64>,
}

/// What `maintain` does besides gc.
#[derive(Debug, Default, PartialEq)]
pub struct Maintenance {
    pub backup: Option<PathBuf>,
    /// How long snapshots are kept. `None` is for ever.
    pub keep: Option<Duration>,
    pub expire: bool,
    /// The time in which each object is hashed once.
    pub verify: Option<Duration>,
    pub metrics_file: Option<PathBuf>,
}

impl Maintenance {
    pub fn is_set_up(&self) -> bool {
        *self != Self::default()
    }
}

#[derive(Debug)]
pub struct Http {
    /// Without a slash at its end.
    pub url: Option<String>,
    pub listen: SocketAddr,
    pub secret_file: Option<PathBuf>,
    pub token_lifetime: Duration,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub idle_timeout: Duration,
    pub max_requests_per_user: u64,
    /// Requests in a second from one address.
    pub anonymous_rate: u64,
}

impl Http {
    /// The files of the certificate and of its key, if the server is to speak TLS.
    pub fn certificate(&self) -> Option<(&Path, &Path)> {
        self.tls_cert.as_deref().zip(self.tls_key.as_deref())
    }
}

impl Default for Http {
    fn default() -> Self {
        Self {
            url: None,
            listen: ([127, 0, 0, 1], 8080).into(),
            secret_file: None,
            token_lifetime: Duration::from_mins(10),
            tls_cert: None,
            tls_key: None,
            idle_timeout: Duration::from_mins(1),
            max_requests_per_user: 128,
            anonymous_rate: 100,
        }
    }
}

impl Config {
    /// Whether it says anything about who may do what.
    pub fn has_rights(&self) -> bool {
        !self.users.is_empty() || !self.rules.is_empty() || self.access_command.is_some() || self.principals
    }

    pub fn has_keys(&self) -> bool {
        self.users.values().any(|keys| !keys.is_empty())
    }

    /// The user who has this key, whatever its comment.
    pub fn owner_of(&self, key: &PublicKey) -> Option<&String> {
        let owner = self.users.iter().find(|(_, keys)| keys.iter().any(|known| known.key_data() == key.key_data()));
        owner.map(|(name, _)| name)
    }

    /// Every name that the configuration has for a user, whether or not they have a key.
    pub fn known_names(&self) -> BTreeSet<&str> {
        self.users.keys().chain(self.names_with_rights()).map(String::as_str).collect()
    }

    /// The users whom a rule or a group names, with repeats.
    pub fn names_with_rights(&self) -> impl Iterator<Item = &String> {
        let in_rules = self.rules.iter().flat_map(|rule| &rule.grants).filter_map(|grant| match &grant.who {
            Who::User(name) => Some(name),
            _ => None,
        });
        in_rules.chain(self.groups.values().flatten())
    }
}
