//! The kinds of value that keys and flags take.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use gix_glob::Pattern;
use gix_glob::pattern::Case;
use gix_glob::wildmatch::Mode;

use crate::text::{decimal, quoted};
pub use crate::units::size;
use crate::units::{Unit, scaled, split_unit};

pub fn boolean(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => bail!("{} is not true or false", quoted(text)),
    }
}

/// In seconds.
const DAY: u64 = 86400;

const TIME_UNITS: [Unit; 5] = [
    (&["s", "sec", "secs", "second", "seconds"], 1),
    (&["m", "min", "mins", "minute", "minutes"], 60),
    (&["h", "hr", "hrs", "hour", "hours"], 3600),
    (&["d", "day", "days"], DAY),
    (&["w", "wk", "wks", "week", "weeks"], 7 * DAY),
];

const CALENDAR_UNITS: [&str; 10] = ["mo", "mos", "mon", "month", "months", "y", "yr", "yrs", "year", "years"];

/// A bare number is refused: `--grace 14` read as seconds would be a costly guess.
pub fn duration(text: &str) -> Result<Duration> {
    let (_, unit) = split_unit(text);
    ensure!(
        !CALENDAR_UNITS.contains(&unit.to_ascii_lowercase().as_str()),
        "{} is not a duration, because months and years vary in length; write days, as 30d",
        quoted(text)
    );
    scaled(text, &TIME_UNITS)
        .or((text == "0").then_some(0))
        .filter(|&seconds| seconds <= u32::MAX.into())
        .map(Duration::from_secs)
        .with_context(|| {
            format!("{} is not a duration; write a whole number with s, m, h, d or w, as 10m", quoted(text))
        })
}

/// Whether the unit is `M`, which means minutes here and months to many other programs.
pub fn could_mean_months(text: &str) -> bool {
    split_unit(text).1 == "M"
}

/// A duration on the command line, where a month taken for a minute would release locks or remove objects.
pub fn duration_flag(text: &str) -> Result<Duration> {
    let duration = duration(text)?;
    ensure!(
        !could_mean_months(text),
        "{} is ambiguous: M could mean minutes or months; write min for minutes, or days, as 30d",
        quoted(text)
    );
    Ok(duration)
}

/// For how long something is kept. Someone who means 90 days or 6 months must not get seconds or minutes.
pub fn period(text: &str) -> Result<Duration> {
    let is_clear = !["", "m", "M"].contains(&split_unit(text).1);
    ensure!(is_clear, "{} could be misread; give a number of days, as 90d", quoted(text));
    duration(text)
}

pub fn lifetime_flag(text: &str) -> Result<Duration> {
    duration_flag(text)?;
    lifetime(text)
}

/// A duration that is not zero and fits the API's `expires_in`.
pub fn lifetime(text: &str) -> Result<Duration> {
    let lifetime = duration(text)?;
    ensure!((1..=3650 * DAY).contains(&lifetime.as_secs()), "{} is not between 1s and 3650d", quoted(text));
    Ok(lifetime)
}

pub fn positive(text: &str) -> Result<u64> {
    decimal(text).filter(|&number| number > 0).context("expected a number above 0")
}

pub fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c == ',' || c.is_whitespace()).filter(|name| !name.is_empty())
}

/// The name of a user or a group. It needs no quoting in the configuration, in a shell or in authorized_keys.
pub fn name(text: &str) -> Result<String> {
    let valid = text.starts_with(|c: char| c.is_alphanumeric() || c == '_')
        && text.chars().all(|c| c.is_alphanumeric() || "._-@+".contains(c))
        && text.len() <= 255;
    ensure!(
        valid,
        "{} is not a name; use letters, digits and . _ - @ +, starting with a letter or digit",
        quoted(text)
    );
    Ok(text.to_owned())
}

/// A pattern is written like a repository's name, so it may have the same endings.
pub fn pattern(text: &str) -> &str {
    let text = text.trim_end_matches('/');
    text.strip_suffix(".git").unwrap_or(text)
}

/// `*` stays within one directory and `**` crosses directories. A leading slash is ignored, as in a client's path.
pub fn matches(pattern: &str, name: &str) -> bool {
    let (pattern, name) = (pattern.trim_start_matches('/'), name.trim_start_matches('/'));
    gix_glob::wildmatch(pattern.into(), name.into(), Mode::NO_MATCH_SLASH_LITERAL)
}

/// Whether a pattern of `.gitattributes` matches a file. The path starts at the pattern's directory.
pub fn matches_file(pattern: &Pattern, path: &[u8], case: Case) -> bool {
    let name_start = path.iter().rposition(|&byte| byte == b'/').map(|slash| slash + 1);
    pattern.matches_repo_relative_path(path.into(), name_start, Some(false), case, Mode::NO_MATCH_SLASH_LITERAL)
}

pub fn same_pattern(one: &str, other: &str) -> bool {
    pattern(one).trim_start_matches('/') == pattern(other).trim_start_matches('/')
}

/// A value as we write it, so that `git config` can read the file too.
pub fn quoted_if_needed(value: &str) -> String {
    if value.contains(['\\', '"', '#', ';']) {
        format!("\"{}\"", value.replace('\\', r"\\").replace('"', r#"\""#))
    } else {
        value.trim_end().to_owned()
    }
}

/// `main` means `refs/heads/main`, in rules and in requests alike.
pub fn full_ref(name: &str) -> String {
    if name.starts_with("refs/") { name.to_owned() } else { format!("refs/heads/{name}") }
}

pub fn is_ref(name: &str) -> bool {
    let plain = |part: &str| !part.is_empty() && !part.starts_with('.');
    name.split('/').all(plain)
        && !name.contains("..")
        && !name.contains(|c: char| c.is_control() || " ~^:?*[\\".contains(c))
}

pub fn http_url(text: &str) -> Result<String> {
    let rest = text.strip_prefix("https://").or_else(|| text.strip_prefix("http://"));
    let plain = |rest: &str| rest.chars().all(|c| c.is_ascii_graphic() && !"?#@\"\\".contains(c));
    ensure!(
        rest.is_some_and(|rest| !rest.is_empty() && !rest.starts_with('/') && plain(rest)),
        "expected a URL such as https://lfs.example.com, with no password or query"
    );
    Ok(text.trim_end_matches('/').to_owned())
}

/// A prefix with `.git` at the end of a part could lie inside a repository of another host.
pub fn s3_url(text: &str) -> Result<String> {
    let url = text.trim_end_matches('/');
    let plain = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
            && !part.ends_with(".git")
    };
    let valid = url.strip_prefix("s3://").is_some_and(|place| place.split('/').all(plain));
    ensure!(valid, "expected s3://BUCKET/PREFIX, in letters, digits and . _ -, with no part ending in .git");
    Ok(url.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_durations_take_their_units_in_either_case() {
        assert_eq!(size("12").unwrap(), 12);
        assert_eq!(size("1.5g").unwrap(), 1536 << 20);
        assert_eq!(size("0.25 TB").unwrap(), 256 << 30);
        assert_eq!(size("3K").unwrap(), 3072);
        assert_eq!(size("2 t").unwrap(), 2 << 40);
        assert_eq!(duration("14d").unwrap().as_secs(), 1_209_600);
        assert_eq!(duration("0").unwrap().as_secs(), 0);
        for text in ["10GB", "10 GiB", "10\u{a0}gb", "10240 MB"] {
            assert_eq!(size(text).unwrap(), 10 << 30, "{text}");
        }
        for text in ["2w", "14 days", "2 Weeks", "336 hours", "20160min", "20160M"] {
            assert_eq!(duration(text).unwrap().as_secs(), 1_209_600, "{text}");
        }
        for bad in ["", "k", "-1", "+1", "1.5", "1,5g", "1.500g", "1.g", ".5g", "1.2.3g", "1kbit", "99999999999t"] {
            assert!(size(bad).is_err(), "{bad}");
        }
        for bad in ["", "14", "10ms", "-1s", "99999999999d"] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }
}
