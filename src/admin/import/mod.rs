//! `repo import`: every ref and every LFS object of a repository on another server.
//!
//! git-lfs-sync mirrors the source into a workspace in the root's private directory. The objects go from there into the
//! store, which checks them as it does any upload. The refs come last, so no client sees a commit before its objects.

mod objects;
mod refs;
pub mod workspace;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::change::{actor, log, report_access_to};
use super::output::{self, say, warn};
use super::{catalog, plain_files};
use crate::config::{Config, Stale};
use crate::object::Object;
use crate::repo::git::{Git, Setting};
use crate::repo::links::GIT_PAST_LFSCONFIG;
use crate::repo::{Repo, RepoName};
use crate::service::push;
use crate::store;
use crate::store::disk::Disk;
use crate::sync::{self, Mirror};
use crate::text::{count, hex, shell_word};

/// The key in git's configuration that marks an imported repository, with a hash of its source.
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
    let mut fields = json!({"source": sync::identity(&args.url)});
    let outcome = import(args, &name, config, add_hooks, &mut fields);
    log(config, "repo-import", Some(name.as_str()), &outcome, fields);
    outcome
}

/// `fields` gets what the audit log should know, even if the import then fails.
fn import(
    args: &Args,
    name: &RepoName,
    config: &Config,
    add_hooks: &dyn Fn(&Repo) -> Result<()>,
    fields: &mut Value,
) -> Result<()> {
    let (actor, source) = (actor(), hex(&Sha256::digest(sync::identity(&args.url))));
    // The lock on all repositories is not held during the transfer, which may take days.
    let (catalog, _) = catalog::open(config, &actor)?;
    let (root, owner) = (catalog.root.clone(), catalog.owner.clone());
    let workspace =
        catalog.private(&format!("{}{}", workspace::PREFIX, hex(&Sha256::digest(format!("{name} {source}"))[..8])));
    drop(catalog);
    let existing = root.named(name);
    if let Some(repo) = &existing {
        check_source(repo, &args.url, &source)?;
    }

    let _flock = workspace::lock(&workspace)?;
    let (directory, downloads) = (workspace.join("private/mirror.git"), workspace.join("private/lfs"));
    // An interrupted run may have left git's files in any state, so only its downloads are used again. If the repository
    // is gone, they are not: they have placeholders for what it held.
    let _ = fs::rename(directory.join("lfs"), &downloads);
    let _ = fs::remove_dir_all(&directory);
    if existing.is_none() {
        let _ = fs::remove_dir_all(&downloads);
    }
    let mirror = Mirror::update_refs(&args.url, &directory).inspect_err(|_| {
        if !downloads.exists() {
            let _ = fs::remove_dir_all(&workspace);
        }
    })?;
    let _ = fs::rename(&downloads, directory.join("lfs"));
    let git = Git::new(directory.clone(), Setting::Client);
    let repo = match existing {
        Some(repo) => repo,
        None => {
            let format = format!("--object-format={}", git.output(&["rev-parse", "--show-object-format"], "")?.trim());
            let head = git.ask(&["symbolic-ref", "--quiet", "HEAD"])?;
            catalog::open(config, &actor)?.0.create(name, &[&format], &|repo| {
                repo.git().output(&["config", SOURCE_KEY, &source], "")?;
                if let Some(head) = &head {
                    repo.git().output(&["symbolic-ref", "HEAD", head], "")?;
                }
                if config.storage.url.is_none() {
                    Disk::at(repo, &config.storage).remove_id()?;
                }
                add_hooks(repo)
            })?
        }
    };

    catalog::report_limits(None, config, name);
    if args.json {
        catalog::public_access(config, name).iter().for_each(warn);
    } else {
        report_access_to(config, name)?;
    }

    let store = store::open(config, &root, &repo)?;
    let may_be_stale = config.locks.stale != Stale::Allow && !repo.git().branches()?.is_empty();
    let objects = objects::copy(&mirror, &git, &store, may_be_stale);
    store.quota().invalidate()?;
    let objects = objects?;
    let refs = refs::copy(&git, &workspace.join("refs.bundle"), &repo, store.disk(), &owner)?;
    if config.audit.is_some() {
        fields["refs"] = refs.moved.iter().map(|update| push::audit_fields(&repo.git(), update)).collect();
    }
    fs::remove_dir_all(&workspace).with_context(|| format!("cannot remove {}", workspace.display()))?;
    report(&repo, &objects, &refs, args.json)
}

fn check_source(repo: &Repo, url: &str, source: &str) -> Result<()> {
    let advice = "choose another name, or first rename or delete that repository";
    let (name, git) = (&repo.name, repo.git());
    let known = git.ask(&["config", SOURCE_KEY])?;
    let known = known.with_context(|| format!("{name} exists already, and was not imported; {advice}"))?;
    // Earlier releases took the hash of the URL as it was written.
    let as_written = fs::canonicalize(url).unwrap_or_else(|_| PathBuf::from(url));
    if known != source && known == hex(&Sha256::digest(as_written.as_os_str().as_encoded_bytes())) {
        return git.output(&["config", SOURCE_KEY, source], "").map(drop);
    }
    ensure!(
        known == source,
        "{name} exists already, and was not imported from this URL; {advice}; or if this is the same source, run \
         'git --git-dir {} config {SOURCE_KEY} {source}' as its owner",
        shell_word(&repo.dir.to_string_lossy())
    );
    Ok(())
}

fn report(repo: &Repo, objects: &objects::Copied, refs: &refs::Copied, as_json: bool) -> Result<()> {
    let (name, missing) = (&repo.name, &objects.missing);
    let has_lfsconfig = warn_of_lfsconfig(repo);
    let (note, plain_files) = plain_files::note(repo);
    if as_json {
        let describe =
            |(Object { oid, size }, path): &(Object, String)| json!({"oid": oid, "size": size, "path": path});
        output::json(&json!({
            "repository": name,
            "refs": refs.of_source,
            "objects": objects.stored,
            "missing": missing.iter().map(describe).collect::<Vec<_>>(),
            "expired": objects.expired,
            "purged": objects.purged,
            "changed_here": refs.changed_here,
            "conflicts": refs.conflicts,
            "should_be_pointers": plain_files,
        }))?;
    } else {
        let (of_source, stored) = (count(refs.of_source, "ref"), count(objects.stored, "LFS object"));
        let mut line = format!("{name} has {of_source} of the source, and {stored}");
        if objects.expired > 0 {
            line += &format!("; {} expired", count(objects.expired, "old version"));
        }
        say(line)?;
        if objects.purged > 0 {
            say(format!("left out {}", count(objects.purged, "purged object")))?;
        }
        refs.changed_here.iter().try_for_each(|name| say(format!("kept as it was changed here: {name}")))?;
        for (name, id) in &refs.conflicts {
            say(format!("conflict: {name} is {} in the source", id.as_deref().unwrap_or("deleted")))?;
        }
        missing.iter().try_for_each(|(object, path)| say(format!("missing: {} {path}", object.oid)))?;
        note.iter().try_for_each(say)?;
    }
    ensure!(
        refs.conflicts.is_empty(),
        "these refs differ from the source's, and were left as they are: {}; to follow the source again, make each \
         equal to the source's",
        Vec::from_iter(refs.conflicts.keys().map(String::as_str)).join(", ")
    );
    if !missing.is_empty() {
        let git = if has_lfsconfig { GIT_PAST_LFSCONFIG } else { "git" };
        bail!(
            "the source did not deliver {}; run the command again if a transfer failed, or have someone who has them \
             run '{git} lfs push --object-id REMOTE OID...'",
            count(missing.len(), "object")
        );
    }
    Ok(())
}

/// Returns whether there was anything to warn of.
pub fn warn_of_lfsconfig(repo: &Repo) -> bool {
    let names_server = repo.git().head_names_lfs_server();
    if names_server {
        warn(format!(
            "the .lfsconfig of {} names an LFS server; until a commit changes or removes that, clients use the \
             objects, retention and quota there, and not these",
            repo.name
        ));
    }
    names_server
}
