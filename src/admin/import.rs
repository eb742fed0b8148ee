//! `repo import`: every ref and every LFS object of a repository on another server.
//!
//! git-lfs-sync mirrors the source into a workspace in the root's private directory. The objects go from there into the
//! store, which checks them as it does any upload. The refs come last, so no client sees a commit before its objects.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::catalog;
use super::change::{actor, audited, report_access_to};
use super::output::{self, say, warn, with_progress};
use crate::config::Config;
use crate::object::Object;
use crate::repo::git::{Git, Setting};
use crate::repo::{Repo, RepoName};
use crate::store::{self, Store};
use crate::sync::Mirror;
use crate::sys;
use crate::text::{count, hex};

/// The key in git's configuration that marks an imported repository. A URL may hold a password, so it has a hash.
const SOURCE_KEY: &str = "lfs-host.importedFrom";

#[derive(clap::Args)]
pub struct Args {
    /// The name that it gets here
    name: String,
    /// Any URL or path that git and git-lfs can read
    url: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, config: &Config, add_hooks: &dyn Fn(&Repo) -> Result<()>) -> Result<()> {
    let name = RepoName::parse(&args.name)?;
    audited(config, "repo-import", Some(name.as_str()), json!({}), || import(args, &name, config, add_hooks))
}

fn import(args: &Args, name: &RepoName, config: &Config, add_hooks: &dyn Fn(&Repo) -> Result<()>) -> Result<()> {
    // A local path is the same source however it is spelled, and another one from another working directory.
    let place = fs::canonicalize(&args.url).unwrap_or_else(|_| PathBuf::from(&args.url));
    let (actor, source) = (actor(), hex(&Sha256::digest(place.as_os_str().as_encoded_bytes())));
    // The lock on all repositories is not held during the transfer, which may take days.
    let (catalog, _) = catalog::open(config, &actor)?;
    let (root, owner) = (catalog.root.clone(), catalog.owner.clone());
    let workspace = catalog.private(&format!("import-{}", hex(&Sha256::digest(format!("{name} {source}"))[..8])));
    drop(catalog);
    let existing = root.named(name);
    if let Some(repo) = &existing {
        let is_same = repo.git().ask(&["config", SOURCE_KEY])?.is_some_and(|found| found == source);
        ensure!(
            is_same,
            "{name} exists already, and was not imported from this URL; choose another name, or first rename or delete that repository"
        );
    }

    let _flock = lock_workspace(&workspace)?;
    let directory = workspace.join("private/mirror.git");
    let mirror = Mirror::update_refs(&args.url, &directory).inspect_err(|_| {
        // What an earlier run has downloaded is worth keeping.
        let _ = (!directory.join("lfs").exists()).then(|| fs::remove_dir_all(&workspace));
    })?;
    let git = Git::new(directory.clone(), Setting::Client);
    let repo = match existing {
        Some(repo) => repo,
        None => {
            let format = format!("--object-format={}", git.output(&["rev-parse", "--show-object-format"], "")?.trim());
            let head = git.ask(&["symbolic-ref", "--quiet", "HEAD"])?;
            catalog::open(config, &actor)?.0.create(name, &[&format], &|repo| {
                repo.git().output(&["config", SOURCE_KEY, &source], "")?;
                head.iter().try_for_each(|head| repo.git().output(&["symbolic-ref", "HEAD", head], "").map(drop))?;
                add_hooks(repo)
            })?
        }
    };

    let wanted = mirror.objects()?;
    let store = store::open(config, &root, &repo)?;
    let missing = copy_objects(&mirror, &wanted, &store);
    store.quota().invalidate()?;
    let missing = missing?;
    let refs = git.refs()?.len();
    let copied_refs = if refs > 0 { copy_refs(&git, &workspace.join("refs.bundle"), &repo, &owner) } else { Ok(()) };
    fs::remove_dir_all(&workspace).with_context(|| format!("cannot remove {}", workspace.display()))?;
    warn_of_lfsconfig(&repo);

    let imported = wanted.len() - missing.len();
    if args.json {
        let missing: Vec<_> = missing
            .iter()
            .map(|(Object { oid, size }, path)| json!({"oid": oid, "size": size, "path": path}))
            .collect();
        output::json(&json!({"repository": name, "refs": refs, "objects": imported, "missing": missing}))?;
    } else {
        report_access_to(config, name)?;
        say(format!("{name} has {} of the source, and {}", count(refs, "ref"), count(imported, "LFS object")))?;
        missing.iter().try_for_each(|(object, path)| say(format!("missing: {} {path}", object.oid)))?;
    }
    copied_refs?;
    if !missing.is_empty() {
        let advice = "run the command again if a transfer failed, or have someone who has them push them";
        bail!("the source did not deliver {}; {advice}", count(missing.len(), "object"));
    }
    Ok(())
}

/// The mirror's configuration has the URL, so only we may read it. The root's owner must reach the bundle beside it,
/// whatever our umask is.
fn lock_workspace(workspace: &Path) -> Result<File> {
    let open = || {
        fs::create_dir_all(workspace)?;
        fs::set_permissions(workspace, fs::Permissions::from_mode(0o755))?;
        fs::DirBuilder::new().recursive(true).mode(0o700).create(workspace.join("private"))?;
        File::open(workspace)
    };
    let directory = open().with_context(|| format!("cannot make {}", workspace.display()))?;
    directory.try_lock().ok().context("the same import is running already")?;
    Ok(directory)
}

/// Returns the objects that could not be had, each with a path.
fn copy_objects<'a>(
    mirror: &Mirror,
    wanted: &'a [(Object, String)],
    store: &Store,
) -> Result<Vec<&'a (Object, String)>> {
    let objects: Vec<Object> = wanted.iter().map(|(object, _)| *object).collect();
    // No commit points to them yet, so the claim keeps them from gc.
    let stored = objects.iter().zip(store.objects().claim(&objects)?).filter(|(_, is_stored)| *is_stored);
    let stored: HashSet<&Object> = stored.map(|(object, _)| object).collect();
    stored.iter().try_for_each(|&&object| leave_placeholder(mirror.file(object), object))?;
    if let Err(error) = mirror.fetch_objects() {
        warn(error);
    }

    let mut missing = Vec::new();
    let lacking: Vec<_> = wanted.iter().filter(|(object, _)| !stored.contains(object)).collect();
    let total = lacking.iter().map(|(object, _)| object.size).sum();
    with_progress("Checking and storing LFS objects", |progress| {
        for entry @ (object, _) in lacking {
            match File::open(mirror.file(*object)).map(|mut file| store.objects().put(*object, &mut file)) {
                Ok(Ok(())) => leave_placeholder(mirror.file(*object), *object)?,
                Err(_) | Ok(Err(store::Error::Mismatch(_) | store::Error::Incomplete(_))) => missing.push(entry),
                Ok(Err(error)) => return Err(error.into()),
            }
            progress(object.size, total);
        }
        Ok(missing)
    })
}

/// Both clients skip an object whose file has the right size. An empty sparse file does that without using any space.
fn leave_placeholder(file: PathBuf, object: Object) -> Result<()> {
    fs::create_dir_all(file.parent().unwrap_or(&file))?;
    // The file may be a hard link to a local source's, so it must not be truncated.
    let _ = fs::remove_file(&file);
    Ok(File::create_new(file)?.set_len(object.size)?)
}

/// This goes by a bundle, because git would not read root's workspace as the repository's owner. Nothing is forced, so
/// a second run cannot undo what has been pushed here since the first.
fn copy_refs(mirror: &Git, bundle: &Path, repo: &Repo, owner: &fs::Metadata) -> Result<()> {
    let path = bundle.to_string_lossy();
    mirror.output(&["bundle", "create", "--quiet", &path, "--all"], "")?;
    sys::give_tree(bundle, owner)?;
    let git = repo.git();
    if git.ask(&["-c", "gc.auto=0", "fetch", "--quiet", "--no-write-fetch-head", &path, "refs/*:refs/*"])?.is_some() {
        return Ok(());
    }
    let ours = git.refs()?;
    let mut differing = Vec::new();
    for theirs in mirror.refs()? {
        let has_commit =
            |id: &str| git.ask(&["merge-base", "--is-ancestor", &theirs.id, id]).is_ok_and(|answer| answer.is_some());
        let own = ours.iter().find(|own| own.name == theirs.name);
        if own.is_none_or(|own| own.id != theirs.id && !has_commit(&own.id)) {
            differing.push(theirs.name);
        }
    }
    ensure!(
        differing.is_empty(),
        "these refs differ from the source's, and were left as they are: {}",
        differing.join(", ")
    );
    Ok(())
}

pub fn warn_of_lfsconfig(repo: &Repo) {
    let urls = repo.git().ask(&[
        "config",
        "--blob",
        "HEAD:.lfsconfig",
        "--get-regexp",
        r"^(lfs\.(push)?url|remote\..*\.lfsurl)$",
    ]);
    if let Ok(Some(_)) = urls {
        warn(format!(
            "the .lfsconfig of {} names an LFS server, which clients will use until a commit changes that",
            repo.name
        ));
    }
}
