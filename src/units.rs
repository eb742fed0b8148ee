//! Numbers with units, as the server's and the client's settings have them.

use anyhow::{Context, Result};

use crate::text::{decimal, quoted};

/// The spellings of a unit, and its factor.
pub type Unit = (&'static [&'static str], u64);

const SIZE_UNITS: [Unit; 5] = [
    (&["", "b", "byte", "bytes"], 1),
    (&["k", "kb", "kib"], 1 << 10),
    (&["m", "mb", "mib"], 1 << 20),
    (&["g", "gb", "gib"], 1 << 30),
    (&["t", "tb", "tib"], 1 << 40),
];

/// A fraction has at most two digits, because `1.500m` means 1,500 to much of the world.
pub fn size(text: &str) -> Result<u64> {
    let with_fraction = |(whole, rest): (&str, &str)| {
        let (digits, unit) = split_unit(rest);
        let factor = scaled(&format!("1{unit}"), &SIZE_UNITS).filter(|factor| *factor > 1 && digits.len() <= 2)?;
        let fraction = factor * decimal(digits)? / 10_u64.pow(digits.len() as u32);
        decimal(whole.trim_start())?.checked_mul(factor)?.checked_add(fraction)
    };
    text.split_once('.')
        .map_or_else(|| scaled(text, &SIZE_UNITS), with_fraction)
        .with_context(|| format!("{} is not a size; write a number with k, m, g or t, as 256m or 1.5g", quoted(text)))
}

pub fn split_unit(text: &str) -> (&str, &str) {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    (number.trim_end(), &text[number.len()..])
}

pub fn scaled(text: &str, units: &[Unit]) -> Option<u64> {
    let (number, unit) = split_unit(text);
    let unit = unit.to_ascii_lowercase();
    let (_, factor) = units.iter().find(|(spellings, _)| spellings.contains(&unit.as_str()))?;
    decimal(number)?.checked_mul(*factor)
}
