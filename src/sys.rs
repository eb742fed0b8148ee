//! System calls: the clock, this process's account, and Linux's fast paths.
//!
//! A fast path is a hint or says that it was refused, so each caller has a portable way on.

use std::fs::{File, Metadata};
use std::io::{self};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use jiff::Timestamp;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};
use rustix::process::Pid;
use uzers::os::unix::UserExt;

use crate::accounts;

/// The time to the second, as records hold it.
pub fn now() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).expect("the present is a valid time")
}

/// Sets a file's times to the present, which needs only the right to write it.
pub fn touch(file: &Path) -> io::Result<()> {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    Ok(utimensat(CWD, file, &Timestamps { last_access: now, last_modification: now }, AtFlags::empty())?)
}

/// A file without a name, in `TMPDIR` or else in `/var/tmp`, because `/tmp` is often in memory.
pub fn large_temporary_file() -> io::Result<File> {
    tempfile::tempfile_in(std::env::var_os("TMPDIR").unwrap_or("/var/tmp".into()))
}

/// std's own streams have buffers: stdout would split binary data at newlines, and stdin would hide it from `poll`.
pub fn unbuffered(stream: impl std::os::fd::AsFd) -> io::Result<File> {
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}

pub fn uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

pub fn is_root() -> bool {
    uid() == 0
}

pub fn home() -> Option<PathBuf> {
    std::env::home_dir().filter(|home| home.is_absolute())
}

/// Expands a leading `~` or `~user`. `None` if there is no such home directory.
pub fn expand_tilde(path: &Path) -> Option<PathBuf> {
    let mut parts = path.components();
    let first = parts.next().and_then(|part| part.as_os_str().to_str());
    let home = match first.and_then(|first| first.strip_prefix('~')) {
        None => return Some(path.to_owned()),
        Some("") => home()?,
        Some(name) => accounts::user_by_name(name)?.home_dir().to_owned(),
    };
    Some(home.join(parts))
}

#[cfg(target_os = "linux")]
pub use linux::*;
#[cfg(not(target_os = "linux"))]
pub use portable::*;

#[cfg(target_os = "linux")]
mod linux {
    use super::{AsFd, File, Path, Pid, Range, Timestamp, UnixListener, UnixStream, io};
    use rustix::fs::{AtFlags, CWD, RenameFlags, StatxFlags};
    use rustix::io::{Errno, ReadWriteFlags};
    use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
    use std::os::fd::{AsRawFd, OwnedFd};

    /// Makes a pipe hold 1 MiB, so that its two ends wake each other less often.
    pub fn grow_pipe(pipe: impl AsFd) {
        let _ = rustix::pipe::fcntl_setpipe_size(pipe, 1 << 20);
    }

    /// Has a socket take more as soon as a little has gone out, so that a slow client is seen to move.
    pub fn limit_unsent(socket: impl AsFd) {
        let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(256 << 10);
    }

    /// Starts writing a range to the disk, so that the final fsync has little left to wait for.
    #[allow(unsafe_code, reason = "rustix has no sync_file_range")]
    pub fn start_writeback(file: &File, range: Range<u64>) {
        // No flag that waits: the wait would use up a write error, and the fsync would then succeed.
        let flags = libc::SYNC_FILE_RANGE_WRITE;
        // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
        unsafe { libc::sync_file_range(file.as_raw_fd(), range.start as _, (range.end - range.start) as _, flags) };
    }

    /// Moves up to `length` bytes from `offset`, or else from the file's position, to `out`, inside the kernel.
    pub fn send_file(out: impl AsFd, file: &File, mut offset: Option<u64>, length: usize) -> io::Result<usize> {
        Ok(rustix::fs::sendfile(out, file, offset.as_mut(), length)?)
    }

    /// Whether this byte of the file is known to be in memory.
    pub fn is_cached(file: &File, offset: u64) -> bool {
        rustix::io::preadv2(file, &mut [io::IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT) == Ok(1)
    }

    /// `None` if the file system does not tell. With musl, `Metadata::created` never does.
    pub fn creation_time(path: &Path) -> Option<Timestamp> {
        let found = rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::BTIME).ok()?;
        let time = Some(found.stx_btime).filter(|_| found.stx_mask & StatxFlags::BTIME.bits() != 0)?;
        Timestamp::new(time.tv_sec, time.tv_nsec.try_into().ok()?).ok()
    }

    /// Renames a directory, but never over another, which someone may be about to fill.
    pub fn rename_directory(from: &Path, to: &Path) -> io::Result<()> {
        match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS) => std::fs::rename(from, to),
            result => Ok(result?),
        }
    }

    fn nonblocking_socket() -> io::Result<OwnedFd> {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?)
    }

    /// Listens, without blocking, on a name that is in no file system. Fails if another process has the name.
    pub fn listen_abstract(name: &str) -> io::Result<UnixListener> {
        let socket = nonblocking_socket()?;
        rustix::net::bind(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
        rustix::net::listen(&socket, 1024)?;
        Ok(socket.into())
    }

    /// Connects to such a name, and fails rather than wait for a full backlog.
    pub fn connect_abstract(name: &str) -> io::Result<UnixStream> {
        let stream = UnixStream::from(nonblocking_socket()?);
        rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
        stream.set_nonblocking(false)?;
        Ok(stream)
    }

    /// The process at the other end, unless it runs as another account. Any account can use an abstract name.
    pub fn peer_of_same_account(stream: &UnixStream) -> Option<Pid> {
        let peer = rustix::net::sockopt::socket_peercred(stream).ok()?;
        (peer.uid.as_raw() == super::uid()).then_some(peer.pid)
    }
}

#[cfg(not(target_os = "linux"))]
mod portable {
    use super::{AsFd, File, Path, Pid, Range, Timestamp, UnixListener, UnixStream, io};

    pub fn grow_pipe(_: impl AsFd) {}

    pub fn limit_unsent(_: impl AsFd) {}

    pub fn start_writeback(_: &File, _: Range<u64>) {}

    pub fn send_file(_: impl AsFd, _: &File, _: Option<u64>, _: usize) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn is_cached(_: &File, _: u64) -> bool {
        false
    }

    pub fn creation_time(path: &Path) -> Option<Timestamp> {
        path.metadata().ok()?.created().ok()?.try_into().ok()
    }

    pub fn rename_directory(from: &Path, to: &Path) -> io::Result<()> {
        std::fs::rename(from, to)
    }

    pub fn listen_abstract(_: &str) -> io::Result<UnixListener> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn connect_abstract(_: &str) -> io::Result<UnixStream> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn peer_of_same_account(_: &UnixStream) -> Option<Pid> {
        None
    }
}

/// A handle that tells a directory from any other that is later put at its path.
pub struct DirectoryIdentity {
    /// While it is open, its inode's number cannot be used again.
    _open: File,
    device_and_inode: (u64, u64),
}

impl DirectoryIdentity {
    pub fn of(path: &Path) -> Option<Self> {
        let open = File::open(path).ok()?;
        let metadata = open.metadata().ok()?;
        Some(Self { _open: open, device_and_inode: (metadata.dev(), metadata.ino()) })
    }

    pub fn is_at(&self, path: &Path) -> bool {
        path.metadata().is_ok_and(|metadata| (metadata.dev(), metadata.ino()) == self.device_and_inode)
    }
}

/// Makes many new files durable at once.
pub fn sync_file_system(path: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::fs::syncfs(File::open(path)?)?);
    #[cfg(not(target_os = "linux"))]
    path.metadata().map(|_| rustix::fs::sync())
}

/// If we are root, gives a tree that we have made to the owner of `like`.
pub fn give_tree(path: &Path, like: &Metadata) -> io::Result<()> {
    if !is_root() {
        return Ok(());
    }
    if path.symlink_metadata()?.is_dir() {
        path.read_dir()?.try_for_each(|entry| give_tree(&entry?.path(), like))?;
    }
    std::os::unix::fs::lchown(path, Some(like.uid()), Some(like.gid()))
}

/// A repository's configuration can name programs, so root must run git as the repository's owner.
pub fn run_as_owner_if_root(command: &mut Command, directory: &Path) {
    if is_root()
        && let Ok(owner) = directory.metadata()
        && owner.uid() != 0
    {
        command.uid(owner.uid()).gid(owner.gid()).env_remove("XDG_CONFIG_HOME");
        command.env("HOME", accounts::home_of(owner.uid()).unwrap_or("/nonexistent".into()));
    }
}
