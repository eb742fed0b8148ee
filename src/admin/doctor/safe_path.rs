//! sshd's test of whether another account could replace a file that it is about to trust.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use uzers::os::unix::GroupExt;

use crate::accounts;
use crate::text::shell_word;

/// Whether sshd would trust a file.
pub enum Verdict {
    Safe,
    /// Debian's sshd accepts a group whose only member is the owner. Other builds do not.
    Depends(Flaw),
    Unsafe(Flaw),
}

pub struct Flaw {
    pub cause: String,
    /// A command that removes the cause.
    pub fix: String,
}

impl Flaw {
    /// The fix, for a program that is in a place of root's already. Any other, such as a home directory, must keep its
    /// owner and its mode, so the program has to move.
    pub fn fix_in_place(&self, program: &Path) -> Option<&str> {
        fs::canonicalize(program).ok()?.starts_with("/usr").then_some(&self.fix)
    }
}

/// Judges the file and each directory above it, up to `home` if the file is in there. Each must belong to root or to
/// `uid`, and be writable by its owner only.
pub fn judge(file: &Path, uid: u32, home: Option<&Path>) -> io::Result<Verdict> {
    let home = home.and_then(|home| fs::canonicalize(home).ok());
    let mut verdict = Verdict::Safe;
    for path in fs::canonicalize(file)?.ancestors() {
        let metadata = fs::metadata(path)?;
        let flaw = |cause: &str, command: &str| Flaw {
            cause: format!("{} {cause}", path.display()),
            fix: format!("{command} {}", shell_word(&path.to_string_lossy())),
        };
        if ![0, uid].contains(&metadata.uid()) {
            let cause = format!("belongs to {}", accounts::name_of(metadata.uid()));
            return Ok(Verdict::Unsafe(flaw(&cause, &format!("chown {uid}"))));
        }
        if metadata.mode() & 0o002 != 0 {
            return Ok(Verdict::Unsafe(flaw("is writable by all", "chmod go-w")));
        }
        if metadata.mode() & 0o020 != 0 {
            let flaw = flaw("is writable by its group", "chmod g-w");
            if !has_private_group(&metadata) {
                return Ok(Verdict::Unsafe(flaw));
            }
            verdict = Verdict::Depends(flaw);
        }
        if home.as_deref() == Some(path) {
            break;
        }
    }
    Ok(verdict)
}

fn has_private_group(file: &Metadata) -> bool {
    let (Some(owner), Some(group)) = (accounts::user_by_uid(file.uid()), accounts::group_by_gid(file.gid())) else {
        return false;
    };
    group.name() == owner.name() && group.members().iter().all(|member| member == owner.name())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;
    use crate::sys;

    #[test]
    fn directories_above_the_home_directory_do_not_count() {
        let open = tempfile::tempdir().unwrap();
        let (home, file) = (open.path().join("home"), open.path().join("home/keys"));
        fs::create_dir(&home).and_then(|()| fs::write(&file, "")).unwrap();
        for (path, mode) in [(open.path(), 0o777), (&home, 0o755), (&file, 0o600)] {
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        assert!(matches!(judge(&file, sys::uid(), Some(&home)), Ok(Verdict::Safe)));
        assert!(matches!(judge(&file, sys::uid(), None), Ok(Verdict::Unsafe(_))));
    }
}
