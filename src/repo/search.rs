//! git's own search for a repository, done without starting git, and the root that confines it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::git_dir::Repo;
use super::name::RepoName;
use crate::config::{Config, RetiredNames};
use crate::sys;

/// The directory under the root that holds deleted repositories and unfinished work. No client can reach into it, or
/// into any other whose name starts like this.
pub const PRIVATE_DIRECTORY: &str = ".git-lfs-host";

/// The file that makes a directory a backup. A backup holds no repository, so it need not be searched.
pub const BACKUP_MARKER: &str = "backup-format";

/// What lies below a root.
#[derive(Default)]
pub struct Listing {
    pub repos: Vec<Repo>,
    pub links: Vec<PathBuf>,
    pub unreadable: Vec<PathBuf>,
}

/// Where repositories are, and what their names start from.
#[derive(Clone, Debug)]
pub enum Root {
    /// Any path that the account can reach. Names start from the home directory.
    Anywhere,
    Within(PathBuf),
    /// gitolite's base, where a name is the path as written, links or not, because its rules go by that.
    Gitolite(PathBuf),
}

/// Why a path leads to no repository.
#[derive(Debug, PartialEq)]
pub enum Missing {
    NotFound,
    /// The path has `..` in it, which could lead out of the root.
    HasParentComponent,
}

impl Root {
    /// `host.root` if it is set.
    pub fn of(config: &Config) -> Self {
        config.root.clone().map_or(Self::Anywhere, Self::Within)
    }

    /// `host.root`, else the home directory.
    pub fn confined(config: &Config) -> Result<Self> {
        Ok(Self::Within(Self::of(config).directory()?))
    }

    pub fn directory(&self) -> Result<PathBuf> {
        match self {
            Self::Anywhere => sys::home().context("this account has no home directory; set host.root"),
            Self::Within(directory) | Self::Gitolite(directory) => Ok(directory.clone()),
        }
    }

    /// The names of repositories that were renamed or deleted.
    pub fn retired_names(&self) -> Result<RetiredNames> {
        RetiredNames::read(self.directory()?.join(PRIVATE_DIRECTORY).join("retired"))
    }

    /// The repository that a client means by `path`.
    pub fn find(&self, path: &Path) -> Result<Repo, Missing> {
        if !matches!(self, Self::Anywhere) && path.components().any(|part| part == Component::ParentDir) {
            return Err(Missing::HasParentComponent);
        }
        self.candidates(path).iter().find_map(|path| self.at(path)).ok_or(Missing::NotFound)
    }

    /// The repository that has a name. If `x.git` and `x/.git` both exist, the name is the first one's.
    pub fn named(&self, name: &RepoName) -> Option<Repo> {
        let directory = self.directory().ok()?;
        let candidates = [format!("{name}.git"), name.to_string()];
        candidates.iter().filter_map(|path| self.at(&directory.join(path))).find(|repo| repo.name == *name)
    }

    /// Makes sure that the name alone leads to this repository, as tokens and S3 keys need.
    pub fn check_name(&self, repo: &Repo) -> Result<()> {
        let named = self.named(&repo.name).context("this repository is not under host.root; set host.root")?;
        ensure!(named.dir == repo.dir, "two repositories have the name {}; rename one", repo.name);
        Ok(())
    }

    /// All repositories below the root, by name. Hidden directories and links are passed over.
    pub fn list(&self) -> Result<Vec<Repo>> {
        Ok(self.walk()?.repos)
    }

    /// Like `list`, and says what it has passed over.
    pub fn walk(&self) -> Result<Listing> {
        let top = self.directory()?;
        fs::read_dir(&top).with_context(|| format!("cannot list {}", top.display()))?;
        let (mut listing, mut directories) = (Listing::default(), vec![top]);
        while let Some(directory) = directories.pop() {
            let Ok(entries) = fs::read_dir(&directory) else {
                listing.unreadable.push(directory);
                continue;
            };
            for entry in entries.flatten().filter(|entry| !entry.file_name().as_bytes().starts_with(b".")) {
                let (path, Ok(kind)) = (entry.path(), entry.file_type()) else { continue };
                if kind.is_symlink() {
                    listing.links.push(path);
                } else if kind.is_dir() && holds_repo(&path) {
                    listing.repos.extend(self.at(&path));
                } else if kind.is_dir() && !path.join(BACKUP_MARKER).exists() {
                    directories.push(path);
                }
            }
        }
        listing.repos.sort_by(|a, b| (&a.name, &a.dir).cmp(&(&b.name, &b.dir)));
        listing.repos.dedup_by(|a, b| a.dir == b.dir);
        Ok(listing)
    }

    /// Where a client's path may lead, in order.
    pub fn candidates(&self, path: &Path) -> Vec<PathBuf> {
        // git-lfs sends `/~/x` where git sends `~/x`.
        let bytes = path.as_os_str().as_bytes();
        let path = if bytes.starts_with(b"/~") { OsStr::from_bytes(&bytes[1..]).as_ref() } else { path };
        let Some(path) = sys::expand_tilde(path).filter(|path| !path.as_os_str().is_empty()) else {
            return Vec::new();
        };
        // git-lfs 2.x, JGit and dvc send `srv/x` for `ssh://host/srv/x`.
        let with_slash = path.is_relative().then(|| Path::new("/").join(&path));
        let mut candidates: Vec<_> = match self {
            // sshd starts a command in the home directory, and git looks wherever it was started.
            Self::Anywhere => [path.clone()].into_iter().chain(sys::home().map(|home| home.join(&path))).collect(),
            Self::Within(root) | Self::Gitolite(root) => {
                let below = root.join(path.strip_prefix("/").unwrap_or(&path));
                path.is_absolute().then_some(path).into_iter().chain([below]).collect()
            }
        };
        candidates.extend(with_slash);
        candidates
    }

    /// The repository at a path on the disk, if the root admits it.
    pub fn at(&self, path: &Path) -> Option<Repo> {
        let path: PathBuf = path.components().collect();
        // These are the suffixes that git tries, in its order.
        let (found, GitDirs { own: git_dir, common: dir }) =
            ["/.git", "", ".git/.git", ".git"].iter().find_map(|suffix| {
                let mut candidate = path.clone().into_os_string();
                candidate.push(suffix);
                let dirs = git_dirs(candidate.as_ref())?;
                Some((PathBuf::from(candidate), dirs))
            })?;
        let below = |root: &Path| Some(RepoName::of(dir.strip_prefix(fs::canonicalize(root).ok()?).ok()?));
        let name = match self {
            Self::Anywhere => sys::home().and_then(|home| below(&home)).unwrap_or_else(|| RepoName::of(&dir)),
            Self::Within(root) => below(root)?,
            Self::Gitolite(base) => found.strip_prefix(base).ok().map(RepoName::of).or_else(|| below(base))?,
        };
        let admitted = matches!(self, Self::Anywhere) || !(name.as_str().is_empty() || self.is_nested(&name));
        let is_private = dir.iter().any(|part| part.as_bytes().starts_with(PRIVATE_DIRECTORY.as_bytes()));
        (admitted && !is_private).then_some(Repo { name, dir, git_dir })
    }

    /// Whether the name lies within another repository or its work tree. A push can lay out what looks like
    /// a repository there, hooks and all.
    pub fn is_nested(&self, name: &RepoName) -> bool {
        let (name, top) = (name.as_str(), self.directory().unwrap_or_default());
        name.contains(".git/") || name.match_indices('/').any(|(end, _)| holds_repo(&top.join(&name[..end])))
    }
}

pub fn holds_repo(directory: &Path) -> bool {
    git_dirs(directory).is_some() || git_dirs(&directory.join(".git")).is_some()
}

/// The two differ only for a linked work tree.
struct GitDirs {
    own: PathBuf,
    common: PathBuf,
}

/// The git directory that `path` is or, as a gitfile, points to.
fn git_dirs(path: &Path) -> Option<GitDirs> {
    let git_dir = if fs::metadata(path).ok()?.is_file() {
        path.parent()?.join(OsStr::from_bytes(first_line(path)?.strip_prefix(b"gitdir: ")?))
    } else {
        path.to_owned()
    };
    let head = git_dir.join("HEAD");
    let valid_head = match first_line(&head) {
        Some(line) => {
            line.starts_with(b"ref:") || line.get(..40).is_some_and(|id| id.iter().all(u8::is_ascii_hexdigit))
        }
        None => fs::read_link(&head).is_ok_and(|target| target.starts_with("refs")),
    };
    if !valid_head {
        return None;
    }
    let git_dir = fs::canonicalize(git_dir).ok()?;
    let common = match first_line(&git_dir.join("commondir")) {
        Some(line) => fs::canonicalize(git_dir.join(OsStr::from_bytes(&line))).ok()?,
        None => git_dir.clone(),
    };
    (common.join("objects").is_dir() && common.join("refs").is_dir()).then_some(GitDirs { own: git_dir, common })
}

fn first_line(file: &Path) -> Option<Vec<u8>> {
    // Opening anything but a plain file could block.
    if !file.is_file() {
        return None;
    }
    let file = File::open(file).ok()?;
    let mut bytes = Vec::with_capacity(128);
    file.take(8192).read_to_end(&mut bytes).ok()?;
    bytes.split(|b| b"\r\n".contains(b)).next().map(<[u8]>::to_vec)
}
