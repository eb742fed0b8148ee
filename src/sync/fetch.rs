//! `fetch` and `pull`.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::Result;

use super::download::Downloader;
use super::filter::Filter;
use super::local::{Local, run_git};
use super::progress::{Progress, tell};
use super::remote::Remote;
use super::report::summarize;
use super::scan::{self, Version};
use super::settings::variable_is_true;
use super::transfer::{self, MIN_DELTA_SIZE, Transfer};
use super::versions::Versions;
use crate::object::{Direction, Object};
use crate::repo::refs::Ref;

#[derive(clap::Args, Default)]
pub struct Args {
    /// Download every version in the history of the refs, or of all refs if none is given
    #[arg(long, conflicts_with_all = ["include", "exclude"])]
    pub all: bool,
    /// Download only these paths, as patterns with commas between them [default: lfs.fetchinclude]
    #[arg(short = 'I', long, value_name = "PATHS")]
    include: Option<String>,
    /// Leave these paths out [default: lfs.fetchexclude]
    #[arg(short = 'X', long, value_name = "PATHS")]
    exclude: Option<String>,
    /// A remote's name or a URL [default: the remote of the current branch]
    pub remote: Option<String>,
    /// Branches, tags or commits [default: HEAD]
    #[arg(value_name = "REF")]
    refs: Vec<String>,
}

impl Args {
    pub fn everything() -> Self {
        Self { all: true, ..Self::default() }
    }

    fn filter(&self, local: &Local) -> Filter {
        let patterns =
            |flag: &Option<String>, key| flag.as_deref().or(local.settings.get(key)).unwrap_or_default().to_owned();
        Filter {
            include: patterns(&self.include, "lfs.fetchinclude"),
            exclude: patterns(&self.exclude, "lfs.fetchexclude"),
        }
    }

    fn for_git_lfs<'a>(&'a self, remote: &'a str) -> Vec<&'a str> {
        let mut args = vec!["fetch"];
        args.extend(self.all.then_some("--all"));
        args.extend(self.include.iter().flat_map(|paths| ["--include", paths]));
        args.extend(self.exclude.iter().flat_map(|paths| ["--exclude", paths]));
        args.push(remote);
        args.extend(self.refs.iter().map(String::as_str));
        args
    }
}

pub fn run(local: &Local, args: Args) -> Result<()> {
    let name = args.remote.clone().map_or_else(|| local.default_remote(Direction::Download), Ok)?;
    fetch(local, &mut Remote::find(local, &name, Direction::Download)?, &args)?.iter().for_each(tell);
    Ok(())
}

/// Returns the summary for the command's last line, unless git-lfs has done the work. It connects only if an object is
/// missing.
pub fn fetch(local: &Local, remote: &mut Remote, args: &Args) -> Result<Option<String>> {
    let started = Instant::now();
    let transfers = plan(local, args)?;
    let mut outcome = Ok(());
    if !transfers.is_empty() {
        if remote.hand_over_if_needed(local, &args.for_git_lfs(&remote.name.clone()))? {
            return Ok(None);
        }
        let progress = Progress::bar("Downloading LFS objects", transfer::total_size(&transfers));
        let downloader = Downloader { objects: &local.objects, progress: &progress, may_be_gone: args.all };
        outcome = downloader.run(remote, &transfers);
    }
    let summary = summarize(&transfers, Direction::Download, remote, started);
    outcome.and(summary).map(Some)
}

/// The objects that are wanted and missing, each with a base if there is one.
pub fn plan(local: &Local, args: &Args) -> Result<Vec<Transfer>> {
    let resolve = |name: &String| Ok(Ref { name: name.clone(), id: local.must_resolve(name)? });
    let mut tips: Vec<Ref> = args.refs.iter().map(resolve).collect::<Result<_>>()?;
    if tips.is_empty() {
        tips.extend(local.head()?);
        if args.all {
            tips.extend(local.git.refs()?);
        }
    }

    let (wanted, known_versions) = if args.all {
        let history = scan::history(local, &tips, &[])?.versions;
        let versions = Versions::of(&history);
        (history, Some(versions))
    } else {
        let filter = args.filter(local);
        let mut files = scan::trees(local, &tips.iter().map(|tip| tip.id.clone()).collect::<Vec<_>>())?;
        files.retain(|file| filter.allows(&file.path));
        (files, None)
    };
    let mut missing = scan::each_pointer_once(wanted);
    missing.retain(|version| !local.objects.has(version.object));

    let may_have_base =
        missing.iter().any(|version| version.object.size >= MIN_DELTA_SIZE) && !local.objects.is_empty();
    let versions = match known_versions {
        Some(versions) => versions,
        None if may_have_base => Versions::recent(local, &tips)?,
        None => Versions::default(),
    };
    let mut earlier: HashSet<Object> = HashSet::new();
    let to_transfer = |Version { object, path, .. }| {
        let base = versions.nearest(object.oid, |other| earlier.contains(&other) || local.objects.has(other));
        earlier.insert(object);
        Transfer::new(object, path, base)
    };
    Ok(missing.into_iter().map(to_transfer).collect())
}

/// Once the objects are here, `git pull` has nothing left to download.
pub fn pull(local: &Local, remote: Option<String>, git_args: &[String]) -> Result<()> {
    let name = remote.clone().map_or_else(|| local.default_remote(Direction::Download), Ok)?;
    run_git("git fetch", &mut local.command(["fetch", "--", &name]))?;

    // A branch among the arguments wins over the upstream. If there is neither, git pull will say so.
    let named =
        git_args.iter().filter(|arg| !arg.starts_with('-')).map(|branch| format!("refs/remotes/{name}/{branch}"));
    let mut refs = Vec::new();
    for candidate in named {
        refs.extend(local.resolve(&candidate)?);
    }
    if refs.is_empty() {
        // git fetch puts what is to be merged first.
        refs.extend(local.resolve("FETCH_HEAD")?);
    }
    let mut summary = None;
    if !refs.is_empty() && !variable_is_true("GIT_LFS_SKIP_SMUDGE") {
        let mut remote = Remote::find(local, &name, Direction::Download)?;
        summary = fetch(local, &mut remote, &Args { refs, ..Args::default() })?;
    }
    run_git("git pull", local.command(["pull", &name]).args(git_args))?;
    summary.iter().for_each(tell);
    Ok(())
}
