//! Small files about the repository's refs. Like the refs, they are on each host's disk, whatever the back end.

use std::io;
use std::os::unix::fs::FileExt;

use super::handle::Disk;
use super::layout::parent;
use crate::store::error::{Error, Result};

/// The kinds of such file.
#[derive(Clone, Copy)]
pub enum Note {
    /// Where refs pointed before they moved.
    FormerTips,
    /// Where refs pointed at the last `expire`.
    SeenTips,
    /// Where the source's refs pointed at the last `repo import`.
    ImportedRefs,
}

impl Note {
    pub const ALL: [Self; 3] = [Self::FormerTips, Self::SeenTips, Self::ImportedRefs];

    /// From the git directory.
    pub fn path(self) -> &'static str {
        match self {
            Self::FormerTips => "lfs/host/former-tips",
            Self::SeenTips => "lfs/host/seen-tips",
            Self::ImportedRefs => "lfs/host/imported-refs",
        }
    }
}

impl Disk {
    pub fn read_note(&self, note: Note) -> Result<Option<Vec<u8>>> {
        self.read(note.path())
    }

    pub fn replace_note(&self, note: Note, bytes: &[u8]) -> Result<()> {
        self.writer()?.replace(note.path(), bytes)
    }

    /// Adds lines durably. A crash can leave the last one short, so a reader must pass over what it cannot parse.
    pub fn append_to_note(&self, note: Note, lines: &str) -> Result<()> {
        let writer = self.writer()?;
        let file = writer.open_for_flock(note.path())?;
        let append = || -> io::Result<u64> {
            file.lock()?;
            let (end, mut last) = (file.metadata()?.len(), [b'\n']);
            file.read_at(&mut last, end.saturating_sub(1))?;
            let start = if last == [b'\n'] { "" } else { "\n" };
            file.write_all_at(format!("{start}{lines}").as_bytes(), end)?;
            writer.sync(&file).map(|()| end)
        };
        let was_empty = append().map_err(|error| Error::io(&format!("write {}", note.path()), &error))? == 0;
        if was_empty { writer.sync_directory(parent(note.path())) } else { Ok(()) }
    }
}
