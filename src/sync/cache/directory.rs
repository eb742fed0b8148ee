//! Where the cache's files are, and creating them so that all who share it can use them.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
#[cfg(unix)]
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use crate::object::Oid;
use crate::sync::rename::rename;
use crate::text::random_hex;

/// All is below this name, so that a cache in a directory with other files never removes one of those.
const TOP: &str = "lfs-sync-1";

/// `XX/OID`, whose time of modification is that of its last use.
pub const OBJECTS: &str = "objects";
/// Beside an object, `OID.used` has that time instead if the user was not its owner.
pub const USED: &str = "used";
/// For each path in a repository, a file that names the version that was added last.
pub const LATEST: &str = "latest";
/// See `space.rs`.
pub const SIZES: &str = "sizes";
/// Files that are not whole yet.
pub const INCOMING: &str = "incoming";

/// The cache's top directory, and how many bytes of objects it may hold.
#[derive(Clone)]
pub struct Directory {
    pub root: PathBuf,
    pub limit: u64,
}

impl Directory {
    /// A new cache is private. One that is to be shared is made beforehand.
    pub fn create_root(&self) -> io::Result<()> {
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(&self.root).map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => ErrorKind::NotADirectory.into(),
            _ => error,
        })
    }

    pub fn path(&self, part: &str) -> PathBuf {
        self.root.join(TOP).join(part)
    }

    pub fn object(&self, oid: Oid) -> PathBuf {
        let name = oid.to_string();
        self.path(OBJECTS).join(&name[..2]).join(name)
    }

    /// The files or directories in a directory, which need not exist.
    pub fn list(path: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
        match fs::read_dir(path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(Vec::new()),
            entries => {
                Ok(entries?.flatten().filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))).collect())
            }
        }
    }

    /// The directories get the mode and the group of the root, whatever the umask is.
    pub fn create_parent(&self, file: &Path) -> io::Result<()> {
        let Some(parent) = file.parent().filter(|parent| !parent.is_dir()) else { return Ok(()) };
        if parent == self.root {
            return self.create_root();
        }
        self.create_parent(parent)?;
        fs::create_dir(parent).or_else(|error| if parent.is_dir() { Ok(()) } else { Err(error) })?;
        #[cfg(unix)]
        if let (Ok(root), Some(opened)) = (fs::metadata(&self.root), open_unless_link(parent)) {
            let _ = fchown(&opened, None, Some(root.gid()));
            // With the sticky bit, nobody could remove another's old objects.
            let _ = opened.set_permissions(fs::Permissions::from_mode(root.mode() & 0o2777));
        }
        Ok(())
    }

    /// Replaces `target` with what `write` puts at the path that it is given.
    pub fn publish(&self, target: &Path, write: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
        let temporary = self.path(INCOMING).join(random_hex::<12>());
        self.create_parent(&temporary).and_then(|()| self.create_parent(target))?;
        let outcome = write(&temporary).and_then(|()| {
            self.set_mode(&temporary);
            rename(&temporary, target)
        });
        // A rename onto another link to the same file leaves both names.
        let _ = fs::remove_file(temporary);
        outcome
    }

    pub fn publish_empty(&self, target: &Path) -> io::Result<()> {
        self.publish(target, |path| File::create_new(path).map(drop))
    }

    /// Only its owner may change a file, because it may be their clone's file too. In a shared cache anyone may read it,
    /// since a link keeps the clone's group, and the directories decide who gets that far.
    pub fn set_mode(&self, file: &Path) {
        #[cfg(unix)]
        if let (Ok(root), Ok(old)) = (fs::metadata(&self.root), fs::symlink_metadata(file)) {
            let readers = if root.mode() & 0o077 == 0 { 0 } else { 0o044 };
            let mode = old.mode() & 0o644 | readers;
            if old.is_file() && old.mode() & 0o7777 != mode {
                let _ = open_unless_link(file).map(|opened| opened.set_permissions(fs::Permissions::from_mode(mode)));
            }
        }
    }
}

/// Whoever shares the cache could put a link to a private file of ours in the place of what we are about to make readable.
#[cfg(unix)]
fn open_unless_link(path: &Path) -> Option<File> {
    let file = File::open(path).ok()?;
    let (opened, named) = (file.metadata().ok()?, fs::symlink_metadata(path).ok()?);
    ((opened.dev(), opened.ino()) == (named.dev(), named.ino())).then_some(file)
}
