//! The `[quota]` and `[retention]` sections. Neither has any bearing on who has access.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gix_glob::Pattern;
use gix_glob::pattern::Case;
use gix_glob::wildmatch::Mode;

use super::values;
use crate::text::quoted;

#[derive(Debug, Default)]
pub struct Space {
    pub quotas: Vec<Quota>,
    pub retention: Vec<Retention>,
}

#[derive(Debug)]
pub struct Quota {
    pub pattern: String,
    /// `None` is no limit, for an exception to an earlier section.
    pub size: Option<u64>,
}

#[derive(Debug, Default)]
pub struct Retention {
    pub pattern: String,
    /// None means every path.
    pub paths: Vec<Pattern>,
    pub versions: Option<usize>,
    /// With its spelling, for messages.
    pub age: Option<(Duration, String)>,
}

impl Space {
    /// Of several sections, the last wins.
    pub fn quota_for(&self, repo: &str) -> Option<u64> {
        self.quotas.iter().rfind(|quota| values::matches(&quota.pattern, repo))?.size
    }

    pub fn retention_for(&self, repo: &str) -> Vec<&Retention> {
        self.retention.iter().filter(|section| values::matches(&section.pattern, repo)).collect()
    }

    pub fn patterns(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let quotas = self.quotas.iter().map(|quota| ("quota", quota.pattern.as_str()));
        quotas.chain(self.retention.iter().map(|section| ("retention", section.pattern.as_str())))
    }
}

impl Retention {
    pub fn covers(&self, path: &[u8]) -> bool {
        let name_start = path.iter().rposition(|&byte| byte == b'/').map(|slash| slash + 1);
        let matches = |pattern: &Pattern| {
            pattern.matches_repo_relative_path(
                path.into(),
                name_start,
                Some(false),
                Case::Sensitive,
                Mode::NO_MATCH_SLASH_LITERAL,
            )
        };
        self.paths.is_empty() || self.paths.iter().any(matches)
    }

    /// Refuses what git would pass over in `.gitattributes`, and what looks like a list.
    pub(super) fn add_path(&mut self, text: &str) -> Result<()> {
        ensure!(
            !text.starts_with('!'),
            "a pattern cannot be negative; to keep some paths longer, give them a section of their own"
        );
        ensure!(!text.ends_with('/'), "a pattern matches only files; write {}", quoted(&format!("{text}**")));
        ensure!(![", ", ",*", " *"].iter().any(|gap| text.contains(gap)), "give each pattern a line of its own");
        self.paths.push(Pattern::from_bytes(text.as_bytes()).context("expected a pattern such as *.psd")?);
        Ok(())
    }

    /// Someone who means 90 days or 6 months must not get seconds or minutes.
    pub(super) fn set_age(&mut self, text: &str) -> Result<()> {
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c.is_whitespace());
        ensure!(!["", "m", "M"].contains(&unit), "{} could be misread; give a number of days, as 90d", quoted(text));
        self.age = Some((values::duration(text)?, text.to_owned()));
        Ok(())
    }
}

/// The section on one line.
impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut keys: Vec<String> = self.paths.iter().map(|pattern| format!("path = {pattern}")).collect();
        keys.extend(self.versions.map(|versions| format!("versions = {versions}")));
        keys.extend(self.age.iter().map(|(_, age)| format!("age = {age}")));
        write!(f, "[retention \"{}\"] {}", self.pattern, keys.join(", "))
    }
}
