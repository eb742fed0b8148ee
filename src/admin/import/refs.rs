//! An import's refs. A ref that nobody has touched here since it was imported follows the source, even if that rewrites
//! or deletes it. Any other ref is left as it is.
//!
//! A note remembers what was imported. Each line has a ref's ids with commas between them, a space, and its name. It has
//! two ids while the ref is being moved, so that an interrupted import is not taken for somebody's push.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::admin::output::warn;
use crate::repo::Repo;
use crate::repo::git::Git;
use crate::repo::id::{GitId, lines};
use crate::repo::refs::Update;
use crate::store::disk::{Disk, Note};
use crate::sys;
use crate::upkeep::former_tips;

/// Stands for the id of a ref that does not exist.
const ABSENT: &str = "-";

/// By name, which git does not force to be UTF-8.
type Ids = BTreeMap<Vec<u8>, String>;

/// What has become of the source's refs.
#[derive(Default)]
pub struct Copied {
    pub of_source: usize,
    pub moved: Vec<Update>,
    /// Refs that have nothing new in the source.
    pub changed_here: Vec<String>,
    /// Refs that have changed on both sides, each with its id in the source.
    pub conflicts: BTreeMap<String, Option<String>>,
}

/// A ref that is to follow the source.
struct Move<'a> {
    name: &'a [u8],
    old: &'a str,
    new: &'a str,
}

pub fn copy(mirror: &Git, bundle: &Path, repo: &Repo, disk: &Disk, owner: &fs::Metadata) -> Result<Copied> {
    let git = repo.git();
    let (theirs, ours) = (list(mirror)?, list(&git)?);
    let mut copied = Copied { of_source: theirs.len(), ..Copied::default() };
    // A source without any ref is more likely broken than meant to empty this repository.
    if theirs.is_empty() {
        return Ok(copied);
    }
    let mut imported = match disk.read_note(Note::ImportedRefs)? {
        Some(note) => parse(&note),
        None => guess_imported(mirror, &git, disk, &theirs, &ours)?,
    };
    remove_stale_locks(&repo.dir, &imported);

    let names: BTreeSet<Vec<u8>> = theirs.keys().chain(imported.keys()).cloned().collect();
    let mut moves = Vec::new();
    for name in &names {
        let [new, old] = [&theirs, &ours].map(|ids| ids.get(name).map_or(ABSENT, String::as_str));
        let remembered = imported.entry(name.clone()).or_insert_with(|| ABSENT.to_owned());
        let was_imported = |id: &str| remembered.split(',').any(|remembered| remembered == id);
        if old == new {
            *remembered = new.to_owned();
        } else if was_imported(old) {
            *remembered = format!("{old},{new}");
            moves.push(Move { name, old, new });
        } else if was_imported(new) || is_ancestor(&git, new, old) {
            *remembered = new.to_owned();
            copied.changed_here.push(String::from_utf8_lossy(name).into_owned());
        } else {
            copied.conflicts.insert(String::from_utf8_lossy(name).into_owned(), theirs.get(name).cloned());
        }
    }
    disk.replace_note(Note::ImportedRefs, &encode(&imported))?;
    if check_complete(&git, &theirs).is_err() {
        copy_commits(mirror, bundle, &git, owner)?;
        check_complete(&git, &theirs).context("the source's history is shallow or corrupt")?;
    }
    former_tips::record(disk, &moves.iter().map(Move::as_update).collect::<Vec<_>>(), Some(&git))?;

    // Deletions come first, because `a` must be gone before `a/b` can be created.
    let (deletions, others): (Vec<&Move<'_>>, Vec<_>) = moves.iter().partition(|moved| moved.new == ABSENT);
    for group in [deletions, others] {
        let has_moved_all = apply(&git, &group).is_ok();
        for moved in group {
            // A push, or a ref here that is in the way of one name, must not stop the others.
            let outcome = if has_moved_all { Ok(()) } else { apply(&git, &[moved]) };
            imported.insert(moved.name.to_vec(), if outcome.is_ok() { moved.new } else { moved.old }.to_owned());
            if let Err(error) = outcome {
                let name = String::from_utf8_lossy(moved.name).into_owned();
                warn(format!("cannot move {name}: {error:#}"));
                copied.conflicts.insert(name, theirs.get(moved.name).cloned());
            } else {
                copied.moved.push(moved.as_update());
            }
        }
    }
    disk.replace_note(Note::ImportedRefs, &encode(&imported))?;
    follow_default_branch(mirror, &git)?;
    Ok(copied)
}

/// For a first import, and for a repository that an earlier release imported. A ref counts as untouched if the source
/// creates it or moves it forward, unless there is a sign that it had the source's commit and was taken off it.
fn guess_imported(mirror: &Git, git: &Git, disk: &Disk, theirs: &Ids, ours: &Ids) -> Result<Ids> {
    let known = lines(git.existing(theirs.values().map(String::as_str))?);
    let dropped = git.output(&["rev-list", "--stdin", "--not", "--all"], &known)?;
    let dropped: HashSet<&str> = dropped.lines().collect();
    let left = former_tips::read(disk, git, &git.refs()?, 0)?;
    let left: HashSet<(&[u8], &str)> = left.iter().map(|tip| (tip.ref_name.as_bytes(), tip.id.as_str())).collect();
    let guess = |(name, new): (&Vec<u8>, &String)| {
        let old = ours.get(name);
        let moves_forward = old.is_none_or(|old| old != new && is_ancestor(mirror, old, new));
        let was_taken_off = dropped.contains(new.as_str()) || left.contains(&(name.as_slice(), new.as_str()));
        let imported = if was_taken_off { Some(new) } else { old };
        Some((name.clone(), imported.filter(|_| moves_forward)?.clone()))
    };
    Ok(theirs.iter().filter_map(guess).collect())
}

/// A git that was killed while it moved refs has left their lock files. A push has its own only for a moment.
fn remove_stale_locks(git_dir: &Path, imported: &Ids) {
    let in_motion = imported.iter().filter(|(_, ids)| ids.contains(',')).map(|(name, _)| OsStr::from_bytes(name));
    let mut names: Vec<&OsStr> = in_motion.collect();
    if !names.is_empty() {
        names.extend(["HEAD", "packed-refs"].map(OsStr::new));
    }
    let modified = |lock: &PathBuf| lock.metadata().and_then(|file| file.modified()).ok();
    let locks = names.iter().map(|name| git_dir.join(name).with_added_extension("lock"));
    let locks: Vec<_> = locks.filter_map(|lock| Some((modified(&lock)?, lock))).collect();
    if !locks.is_empty() {
        sleep(Duration::from_secs(2));
    }
    for (_, lock) in locks.iter().filter(|(time, lock)| modified(lock) == Some(*time)) {
        let _ = fs::remove_file(lock);
    }
}

fn is_ancestor(git: &Git, older: &str, newer: &str) -> bool {
    older != ABSENT
        && newer != ABSENT
        && git.ask(&["merge-base", "--is-ancestor", older, newer]).is_ok_and(|answer| answer.is_some())
}

fn list(git: &Git) -> Result<Ids> {
    let mut listing = Vec::new();
    git.stream(&["for-each-ref", "--format=%(objectname) %(refname)"], "", |out| Ok(out.read_to_end(&mut listing)?))?;
    Ok(parse(&listing))
}

/// Reads the note, or git's list of refs, which has the same form.
fn parse(text: &[u8]) -> Ids {
    let parse_line = |line: &[u8]| {
        let space = line.iter().position(|&byte| byte == b' ')?;
        Some((line[space + 1..].to_vec(), String::from_utf8_lossy(&line[..space]).into_owned()))
    };
    text.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

fn encode(imported: &Ids) -> Vec<u8> {
    let lines = imported.iter().filter(|(_, ids)| *ids != ABSENT);
    lines.flat_map(|(name, ids)| [ids.as_bytes(), b" ", name, b"\n"].concat()).collect()
}

/// This goes by a bundle, because git would not read root's workspace as the repository's owner.
fn copy_commits(mirror: &Git, bundle: &Path, git: &Git, owner: &fs::Metadata) -> Result<()> {
    let path = bundle.to_string_lossy();
    // A git that was killed has left this behind.
    let _ = fs::remove_file(bundle.with_added_extension("lock"));
    mirror.output(&["bundle", "create", "--quiet", &path, "--all"], "")?;
    sys::give_tree(bundle, owner)?;
    git.lossy_output(&["bundle", "unbundle", &path]).map(drop)
}

/// Fails unless all that these ids lead to is here.
fn check_complete(git: &Git, ids: &Ids) -> Result<()> {
    git.output(&["rev-list", "--objects", "--quiet", "--stdin", "--not", "--all"], &lines(ids.values())).map(drop)
}

/// Moves all of the refs or none, and each only from where it was.
fn apply(git: &Git, moves: &[&Move<'_>]) -> Result<()> {
    let mut commands = Vec::new();
    for &&Move { name, old, new } in moves {
        let (verb, ids) = match (old, new) {
            (ABSENT, _) => ("create ", format!(" {new}\n")),
            (_, ABSENT) => ("delete ", format!(" {old}\n")),
            _ => ("update ", format!(" {new} {old}\n")),
        };
        commands.extend([verb.as_bytes(), name, ids.as_bytes()].concat());
    }
    git.stream(&["update-ref", "--no-deref", "--stdin"], commands, |_| Ok(()))
}

impl Move<'_> {
    fn as_update(&self) -> Update {
        let [old, new] = [self.old, self.new].map(|id| GitId::parse(id).ok());
        Update { old, new, name: String::from_utf8_lossy(self.name).into_owned() }
    }
}

/// For a source that has renamed its default branch, or that had none at the first import.
fn follow_default_branch(mirror: &Git, git: &Git) -> Result<()> {
    if git.existing(["HEAD"].into_iter())?.is_empty()
        && let Some(branch) = mirror.ask(&["symbolic-ref", "--quiet", "HEAD"])?
    {
        git.output(&["symbolic-ref", "HEAD", &branch], "")?;
    }
    Ok(())
}
