//! The kinds of value that keys and flags take.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::text::{decimal, quoted};

pub fn boolean(text: &str) -> Result<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => bail!("{} is not true or false", quoted(text)),
    }
}

pub fn size(text: &str) -> Result<u64> {
    scaled(text, &[("", 1), ("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30), ("t", 1 << 40)])
        .with_context(|| format!("{} is not a size; write a whole number with k, m, g or t, as 256m", quoted(text)))
}

/// A bare number is refused: `--grace 14` read as seconds would be a costly guess.
pub fn duration(text: &str) -> Result<Duration> {
    scaled(text, &[("s", 1), ("m", 60), ("h", 3600), ("d", 86400)])
        .or((text == "0").then_some(0))
        .filter(|&seconds| seconds <= u32::MAX.into())
        .map(Duration::from_secs)
        .with_context(|| format!("{} is not a duration; write a whole number with s, m, h or d, as 10m", quoted(text)))
}

/// A duration that is not zero and fits the API's `expires_in`.
pub fn lifetime(text: &str) -> Result<Duration> {
    let lifetime = duration(text)?;
    ensure!(
        (1..=Duration::from_hours(3650 * 24).as_secs()).contains(&lifetime.as_secs()),
        "{} is not between 1s and 3650d",
        quoted(text)
    );
    Ok(lifetime)
}

fn scaled(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let (_, factor) = units.iter().find(|(unit, _)| unit.eq_ignore_ascii_case(&text[number.len()..]))?;
    decimal(number.trim_end())?.checked_mul(*factor)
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
        assert_eq!(size("3K").unwrap(), 3072);
        assert_eq!(size("2 t").unwrap(), 2 << 40);
        assert_eq!(duration("14d").unwrap().as_secs(), 1_209_600);
        assert_eq!(duration("0").unwrap().as_secs(), 0);
        for bad in ["", "k", "-1", "+1", "1.5g", "1kb", "99999999999t"] {
            assert!(size(bad).is_err(), "{bad}");
        }
        for bad in ["", "14", "1w", "-1s", "99999999999d"] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }
}
