//! Recent warnings about stale locks, which their users can overrule by asking again. Both back ends keep them on the
//! host's disk. Each is an empty file that is named after the request, and whose time says when it was given.

use std::fs;

use jiff::{SignedDuration, Timestamp};

use super::handle::Disk;
use super::layout::{WARNINGS, file_name_for};
use crate::store::error::Result;

const LIFETIME: SignedDuration = SignedDuration::from_mins(1);

/// The warnings of one store.
pub struct Warnings<'a>(pub &'a Disk);

impl Warnings<'_> {
    pub fn remember(&self, request: &str) -> Result<()> {
        let writer = self.0.writer()?;
        for file in self.0.names(WARNINGS)?.iter().map(|name| format!("{WARNINGS}/{name}")) {
            if !self.is_recent(&file) {
                let _ = writer.remove(&file);
            }
        }
        writer.create_disposable_directory(WARNINGS)?;
        writer.open_for_flock(&warning_file(request)).map(drop)
    }

    pub fn contains(&self, request: &str) -> bool {
        self.is_recent(&warning_file(request))
    }

    pub fn forget(&self, request: &str) {
        let _ = fs::remove_file(self.0.absolute(&warning_file(request)));
    }

    fn is_recent(&self, file: &str) -> bool {
        let modified = self.0.size_and_time(file).ok().flatten().map(|(_, modified)| modified);
        modified.is_some_and(|modified| Timestamp::now().duration_since(modified).abs() < LIFETIME)
    }
}

fn warning_file(request: &str) -> String {
    format!("{WARNINGS}/{}", file_name_for(request))
}
