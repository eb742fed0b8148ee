//! What a command says at its end.

use std::time::Instant;

use anyhow::{Result, bail};
use indicatif::HumanBytes;

use super::progress::warn;
use super::remote::Remote;
use super::transfer::{Outcome, Transfer};
use crate::object::Direction;
use crate::text::count;

/// Names each object that failed or was skipped, and returns the line that says what was transferred and saved. If any
/// failed, that line is part of the error.
pub fn summarize(transfers: &[Transfer], direction: Direction, remote: &Remote, started: Instant) -> Result<String> {
    let (mut transferred, mut bytes, mut not_needed, mut failed) = (0, 0, 0, 0);
    for transfer in transfers {
        let Transfer { object, path, .. } = transfer;
        match transfer.outcome() {
            Some(Outcome::Transferred) => {
                transferred += 1;
                bytes += object.size;
            }
            Some(Outcome::NotNeeded) => not_needed += 1,
            Some(Outcome::Skipped(cause)) => warn(format!("skipped {path} ({}): {cause}", object.oid)),
            Some(Outcome::Failed(cause)) => {
                warn(format!("{path} ({}): {cause}", object.oid));
                failed += 1;
            }
            None => failed += 1,
        }
    }
    let verb = if direction == Direction::Upload { "Uploaded" } else { "Downloaded" };
    let mut line = format!("{verb} {}", count(transferred, "LFS object"));
    if transferred > 0 {
        let (wire, seconds) = (remote.wire_bytes(), started.elapsed().as_secs_f64());
        let saved = bytes.saturating_sub(wire);
        let percent = u128::from(saved) * 100 / u128::from(bytes.max(1));
        line += &format!(" ({}) in {seconds:.1} s, with {} on the wire", HumanBytes(bytes), HumanBytes(wire));
        line += &format!(" and {} ({percent}%) saved", HumanBytes(saved));
    }
    if not_needed > 0 {
        line += &format!("; {not_needed} {} there already", if not_needed == 1 { "was" } else { "were" });
    }
    if failed > 0 {
        bail!("{} could not be {}. {line}", count(failed, "LFS object"), verb.to_lowercase());
    }
    Ok(line)
}
