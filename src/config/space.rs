//! The `[quota]` and `[retention]` sections. Neither has any bearing on who has access.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gix_glob::Pattern;
use gix_glob::pattern::Case;
use jiff::Timestamp;

use super::values;
use crate::text::quoted;

/// All sections of both kinds.
#[derive(Debug, Default)]
pub struct Space {
    pub quotas: Vec<Quota>,
    pub retention: Vec<Retention>,
}

/// One `[quota]` section.
#[derive(Debug)]
pub struct Quota {
    pub pattern: String,
    /// `None` is no limit, for an exception to an earlier section.
    pub size: Option<u64>,
}

/// One `[retention]` section.
#[derive(Debug, Default)]
pub struct Retention {
    pub pattern: String,
    /// Of its header.
    pub line: usize,
    /// None means every path.
    pub paths: Vec<PathPattern>,
    pub versions: Option<usize>,
    pub age: Option<Period>,
    /// After this long on no branch, `versions` keeps nothing of a path.
    pub deleted: Option<Period>,
}

/// One `path` of a `[retention]` section.
#[derive(Debug)]
pub struct PathPattern {
    glob: Pattern,
    pub text: String,
    pub line: usize,
}

/// A length of time, and how the administrator has written it.
#[derive(Debug)]
pub struct Period {
    pub length: Duration,
    /// For messages.
    spelling: String,
}

impl Space {
    /// Of several sections, the last wins.
    pub fn quota_for(&self, repo: &str) -> Option<u64> {
        self.quotas.iter().rfind(|quota| values::matches(&quota.pattern, repo))?.size
    }

    pub fn retention_for(&self, repo: &str) -> Vec<&Retention> {
        self.retention.iter().filter(|section| values::matches(&section.pattern, repo)).collect()
    }

    /// In Unix time. `None` if no section goes by time.
    pub fn earliest_time_of_interest(&self, now: Timestamp) -> Option<i64> {
        self.retention.iter().filter_map(|section| section.earliest_time_of_interest(now)).min()
    }

    pub fn patterns(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let quotas = self.quotas.iter().map(|quota| ("quota", quota.pattern.as_str()));
        quotas.chain(self.retention.iter().map(|section| ("retention", section.pattern.as_str())))
    }
}

impl Retention {
    pub fn covers(&self, path: &[u8]) -> bool {
        self.paths.is_empty() || self.paths.iter().any(|pattern| pattern.matches(path, Case::Sensitive))
    }

    /// How many versions it keeps of a path that is on a branch. With only `deleted`, that is all of them.
    pub fn versions_kept(&self) -> usize {
        self.versions.unwrap_or(if self.age.is_some() { 0 } else { usize::MAX })
    }

    /// In Unix time. `None` if it does not go by time.
    pub fn earliest_time_of_interest(&self, now: Timestamp) -> Option<i64> {
        self.age.iter().chain(&self.deleted).map(|period| period.start(now)).min()
    }

    /// Whether it keeps every version of a path that the other would.
    pub fn keeps_as_much_as(&self, other: &Self) -> bool {
        let age = |section: &Self| section.age.as_ref().map(|period| period.length);
        let deleted = |section: &Self| section.deleted.as_ref().map_or(Duration::MAX, |period| period.length);
        let has_the_versions = self.versions_kept() >= other.versions_kept() && deleted(self) >= deleted(other);
        (other.versions_kept() == 0 || has_the_versions) && age(self) >= age(other)
    }

    /// Its keys on one line.
    pub fn keys(&self) -> String {
        let mut keys: Vec<String> = self.paths.iter().map(|pattern| format!("path = {}", pattern.text)).collect();
        keys.extend(self.versions.map(|versions| format!("versions = {versions}")));
        keys.extend(self.age.iter().map(|period| format!("age = {}", period.spelling)));
        keys.extend(self.deleted.iter().map(|period| format!("deleted = {}", period.spelling)));
        keys.join(", ")
    }

    /// Refuses what git would pass over in `.gitattributes`, and what looks like a list.
    pub(super) fn add_path(&mut self, text: &str, line: usize) -> Result<()> {
        ensure!(
            !text.starts_with('!'),
            "a pattern cannot be negative; to keep some paths longer, give them a section of their own"
        );
        ensure!(!text.ends_with('/'), "a pattern matches only files; write {}", quoted(&format!("{text}**")));
        ensure!(![", ", ",*", " *"].iter().any(|gap| text.contains(gap)), "give each pattern a line of its own");
        let glob = Pattern::from_bytes(text.as_bytes()).context("expected a pattern such as *.psd")?;
        self.paths.push(PathPattern { glob, text: text.to_owned(), line });
        Ok(())
    }
}

/// The section on one line.
impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[retention \"{}\"] {}", self.pattern, self.keys())
    }
}

impl PathPattern {
    pub fn matches(&self, path: &[u8], case: Case) -> bool {
        values::matches_file(&self.glob, path, case)
    }
}

impl Period {
    pub(super) fn parse(text: &str) -> Result<Self> {
        Ok(Self { length: values::period(text)?, spelling: text.to_owned() })
    }

    /// In Unix time, for a period that ends `now`.
    pub fn start(&self, now: Timestamp) -> i64 {
        now.as_second().saturating_sub_unsigned(self.length.as_secs())
    }
}
