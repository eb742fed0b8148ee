//! The first pass: which files of the archive are in LFS, and which store has each.

use std::collections::BTreeMap;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail, ensure};

use super::request::Request;
use super::upload_archive::{self, ChosenBy};
use crate::object::Object;
use crate::repo::Repo;
use crate::repo::git::{Git, Setting};
use crate::repo::pointer::{self, UnknownKeys};
use crate::service::unavailable::Unavailable;
use crate::store::Store;
use crate::text::{count, quoted, quoted_bytes};

const MAX_ATTEMPTS: usize = 3;
const MAX_NAMED: usize = 50;

/// The LFS files of one archive.
pub struct Plan {
    /// The id that the revision had, so that a push in between cannot make the two passes differ.
    pub revision: String,
    /// By their paths in the archive, without the prefix.
    pub files: BTreeMap<Vec<u8>, LfsFile>,
}

pub struct LfsFile {
    pub object: Object,
    /// A git-lfs extension on the client has turned the file into this object, so only that can turn it back.
    has_extension: bool,
    /// Which of the stores has it.
    pub store: usize,
}

impl Plan {
    pub fn read(repo: &Repo, request: &Request) -> Result<Self> {
        let (git, (name, directory)) =
            (Git::new(repo.git_dir.clone(), Setting::Server), request.revision_and_directory());
        let resolve = || git.ask(&["rev-parse", "--quiet", "--verify", "--end-of-options", &name]).unwrap_or_default();
        let arguments = request.for_git(&name, &["--format=tar".to_owned()]);
        for _ in 0..MAX_ATTEMPTS {
            let revision = resolve();
            let find = |tar: &mut dyn Read| pointers_in(tar, request.prefix.as_bytes());
            let mut files = upload_archive::run(repo, &arguments, ChosenBy::Client, &mut Vec::new(), find)?;
            if resolve() != revision {
                continue;
            }
            let revision = revision.with_context(|| format!("name a branch or a tag, not {}", quoted(&name)))?;
            // As in a checkout, a pointer stays one where the attributes do not give its path to git-lfs.
            let paths = Vec::from_iter(files.keys().map(|path| [&directory[..], path].concat()));
            let in_lfs = git.are_in_lfs(&Vec::from_iter(paths.iter().map(|path| (revision.as_str(), &path[..]))))?;
            let mut in_lfs = in_lfs.into_iter();
            // git cannot be asked for the attributes in a directory with a line break.
            files.retain(|path, _| in_lfs.next() == Some(true) || path.contains(&b'\n'));
            return Ok(Self { revision, files });
        }
        bail!("{} keeps moving; try again", quoted(&name))
    }

    /// Finds a store for each file. Otherwise it fails, and adds a line for each file that has none to `messages`.
    pub fn locate(&mut self, stores: &[&Store], messages: &mut Vec<u8>) -> Result<()> {
        // git-lfs never uploads the empty object.
        let mut lacking = Vec::from_iter(self.files.iter_mut().filter(|(_, file)| file.object.size > 0));
        for (index, store) in stores.iter().enumerate() {
            let oids = Vec::from_iter(lacking.iter().map(|(_, file)| file.object.oid));
            let mut entries = store.objects().stat(&oids)?.into_iter();
            lacking.retain_mut(|(_, file)| {
                file.store = index;
                entries.next().flatten().is_none_or(|entry| entry.size != file.object.size) || file.has_extension
            });
        }
        for (path, file) in lacking.iter().take(MAX_NAMED) {
            let cause = match file.has_extension {
                true => "needs a git-lfs extension, which only a client has".to_owned(),
                false => format!("is the LFS object {}, which {}", file.object.oid, cause(stores, file.object)),
            };
            messages.extend(format!("{} {cause}\n", quoted_bytes(path)).bytes());
        }
        if !lacking.is_empty() {
            let files = count(lacking.len(), "file");
            bail!("the server cannot deliver {files}, so there is no archive; to leave one out, add the path ':!PATH'");
        }
        Ok(())
    }
}

fn cause(stores: &[&Store], Object { oid, .. }: Object) -> String {
    let explain = |store: &&Store| match Unavailable::of_absent(store, oid) {
        Unavailable::Expired(record) => Some(format!("expired on {}", record.date())),
        Unavailable::Purged(record) => Some(format!("was {}", record.describe())),
        _ => None,
    };
    stores.iter().find_map(explain).unwrap_or_else(|| "the server lacks".to_owned())
}

fn pointers_in(tar: &mut dyn Read, prefix: &[u8]) -> Result<BTreeMap<Vec<u8>, LfsFile>> {
    let (mut files, mut has_unreadable_path) = (BTreeMap::new(), false);
    for entry in tar::Archive::new(tar).entries()? {
        let mut entry = entry?;
        // The tar crate splits an extended header at every line break.
        has_unreadable_path |= entry.pax_extensions()?.into_iter().flatten().any(|record| record.is_err());
        if !entry.header().entry_type().is_file() || entry.size() >= pointer::SIZE_LIMIT as u64 {
            continue;
        }
        let mut content = Vec::new();
        entry.read_to_end(&mut content)?;
        if let Some(object) = pointer::parse(&content, UnknownKeys::Refused) {
            let has_extension = content.split(|&byte| byte == b'\n').any(|line| line.starts_with(b"ext-"));
            let path = entry.path_bytes().strip_prefix(prefix).unwrap_or_default().to_vec();
            files.insert(path, LfsFile { object, has_extension, store: 0 });
        }
    }
    ensure!(
        files.is_empty() || !has_unreadable_path,
        "an archive with LFS files cannot have a path of more than 100 bytes with a line break in it"
    );
    Ok(files)
}
