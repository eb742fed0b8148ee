//! `purge`.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use indicatif::HumanBytes;
use serde_json::json;

use super::change::{actor, audited_with, log};
use super::output::{say, warn};
use super::targets;
use crate::access::Caller;
use crate::config::Config;
use crate::object::Oid;
use crate::repo::RepoName;
use crate::store::Lock;
use crate::text::{count, shell_word};
use crate::upkeep::backup::purges::Owner;
use crate::upkeep::purge::{self, Plan, Selection};
use crate::upkeep::{Deleted, Holder, LostFile, Repository};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("objects").required(true))]
pub struct Args {
    /// The repository, by name or path
    repo: PathBuf,
    /// Objects, as 'git lfs ls-files --long' shows them
    #[arg(value_name = "OID", group = "objects", value_parser = parse_oid)]
    oids: Vec<Oid>,
    /// Every version of the files that match this pattern, as in .gitattributes; it may be repeated
    #[arg(long, value_name = "PATTERN", group = "objects")]
    path: Vec<String>,
    /// Why; it goes into the audit log, and whoever asks for the object sees it
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Show what would be destroyed, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask
    #[arg(long)]
    force: bool,
    /// Let purged objects be uploaded again
    #[arg(long)]
    undo: bool,
}

fn parse_oid(text: &str) -> Result<Oid> {
    let oid = Oid::parse(&text.trim_start_matches("sha256:").to_ascii_lowercase());
    oid.map_err(|_| anyhow!("expected 64 hex digits, as 'git lfs ls-files --long' shows them; for a file, use --path"))
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    let (root, actor) = (Caller::root_for_admin(config)?, actor());
    let repository = Repository::new(config, &root, targets::find(&root, &args.repo)?, &actor);
    let Selection { paths, plain_files } = match args.path.is_empty() {
        true => Selection::of_oids(&repository, &args.oids.iter().copied().collect())?,
        false => Selection::of_paths(&repository, &args.path)?,
    };
    for path in &plain_files {
        warn(format!("some commit has {path} in git itself, where only a rewrite of history can remove it"));
    }
    ensure!(!paths.is_empty(), "none of the matching files is in LFS, so there is nothing to purge");
    let oids: BTreeSet<Oid> = paths.keys().copied().collect();
    if args.undo {
        return undo(args, &repository, &oids);
    }

    let (name, objects, plan) = (&repository.repo.name, count(oids.len(), "object"), purge::plan(&repository, oids)?);
    for (&oid, paths) in &paths {
        let paths: String = paths.iter().map(|path| format!("  {path}")).collect();
        say(format!("{oid}{paths}  ({})", describe_copies(&plan, oid)))?;
    }
    describe_consequences(&plan, &repository).iter().try_for_each(say)?;
    if args.dry_run {
        return say(format!("{objects} would be purged from {name}"));
    }
    if !args.force {
        confirm(&format!("Destroy {objects} of {name} for good?"))?;
    }
    // This line is there even if we are killed.
    log(config, "purge-start", Some(name.as_str()), &Ok(()), json!({"oids": plan.oids, "reason": args.reason}));
    audited(args, &repository, "purge", &plan.oids, || purge::apply(&repository, &plan, args.reason.as_deref()))?;
    say(format!("purged {objects} from {name}; clones and mirrors keep what they have downloaded"))?;
    for file in purge::new_copies_in_backups(config, &plan) {
        warn(format!(
            "a backup has made a copy meanwhile, which you may delete once no other repository needs it: {}",
            file.display()
        ));
    }
    for Holder { repo: lender, .. } in plan.losses.holders.iter().filter(|holder| holder.is_lender) {
        warn(format!(
            "clients of {name} can still download from {}, which its .lfsconfig names; purge there too",
            lender.name
        ));
    }
    Ok(())
}

fn undo(args: &Args, repository: &Repository<'_>, oids: &BTreeSet<Oid>) -> Result<()> {
    let (name, mut records) = (&repository.repo.name, repository.store()?.purges().all()?);
    records.retain(|oid, _| oids.contains(oid));
    if let Some(oid) = args.oids.iter().find(|oid| !records.contains_key(oid)) {
        bail!("{oid} is not purged from {name}");
    }
    ensure!(!records.is_empty(), "no version of the matching files is purged from {name}");
    let objects = count(records.len(), "object");
    if args.dry_run {
        return say(format!("{objects} could be uploaded to {name} again"));
    }
    let oids = records.keys().copied().collect();
    audited(args, repository, "purge-undo", &oids, || purge::undo(repository, &records))?;
    let store = repository.store()?;
    let (stored, expired) = (store.entries_among(&Vec::from_iter(oids.iter().copied()))?, store.expiries().all()?);
    let accounted_for = stored.iter().map(|entry| entry.oid).chain(expired.into_keys()).collect();
    let missing: String = oids.difference(&accounted_for).map(|oid| format!(" {oid}")).collect();
    if missing.is_empty() {
        return say(format!("undid the purge of {objects} from {name}"));
    }
    say(format!("{objects} may be uploaded to {name} again, and will count as missing until then"))?;
    say(format!("use 'fsck --repair --from DIR', or in a clone 'git lfs push --object-id REMOTE{missing}'"))
}

fn audited(
    args: &Args,
    repository: &Repository<'_>,
    what: &str,
    oids: &BTreeSet<Oid>,
    work: impl FnOnce() -> Result<Vec<String>>,
) -> Result<()> {
    let warnings = audited_with(repository.config, what, Some(repository.repo.name.as_str()), work, |success| {
        // In the line of a failure, `reason` is its cause.
        let key = if success.is_some() { "reason" } else { "purge_reason" };
        Some(json!({"oids": oids, key: args.reason}))
    })?;
    warnings.iter().for_each(warn);
    Ok(())
}

fn confirm(question: &str) -> Result<()> {
    ensure!(io::stdin().is_terminal(), "nothing was destroyed; without a terminal to ask on, give --force");
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"), "nothing was destroyed");
    Ok(())
}

fn describe_copies(plan: &Plan, oid: Oid) -> String {
    let mut copies = Vec::new();
    for (found, remark) in [(&plan.copies, ""), (&plan.left_on_disk, " from before the migration")] {
        for (place, entry) in found.iter().filter(|(_, entry)| entry.oid == oid) {
            copies.push(format!("{} in {place}{remark}", HumanBytes(entry.size)));
        }
    }
    if copies.is_empty() { "no copy here".to_owned() } else { copies.join(", ") }
}

fn describe_consequences(Plan { losses, locks, backups, .. }: &Plan, repository: &Repository<'_>) -> Vec<String> {
    let name = &repository.repo.name;
    let lost = |LostFile { repository, tip, path }: &LostFile| format!("{repository} loses {path} at {tip}");
    let mut lines: Vec<String> = losses.files.iter().map(lost).collect();
    if !lines.is_empty() {
        lines.push("a checkout of those tips fails until a commit deletes or replaces the file".to_owned());
    }
    lines.extend(locks.iter().map(|Lock { path, owner, .. }| {
        format!(
            "{owner} has locked {path}, so nobody else can push that commit; 'git-lfs-host locks release' ends the lock"
        )
    }));
    lines.extend(losses.sharing.iter().map(|repo| format!("{} has the same store, so it is purged too", repo.name)));
    let trash = Deleted::list(repository.root).unwrap_or_default();
    lines.extend(losses.holders.iter().map(|holder| describe_holder(holder, &trash)));

    let mut has_other_users = !losses.holders.is_empty();
    let named = losses.sharing.iter().chain(losses.holders.iter().map(|holder| &holder.repo));
    let named = BTreeSet::from_iter(named.map(|repo| &repo.name).chain([name]));
    for backup in backups {
        for owner in backup.owners.iter().filter(|owner| !named.contains(&owner.name)) {
            lines.push(describe_owner(owner, &backup.dir));
            has_other_users |= !owner.is_gone;
        }
    }
    let next = if has_other_users {
        "but delete it only after you have purged the other repositories"
    } else {
        "which you may delete"
    };
    for backup in backups {
        let dir = backup.dir.display();
        let describe = |file: &PathBuf| format!("the backup {dir} keeps a copy, {next}: {}", file.display());
        match &backup.files {
            Ok(files) => lines.extend(files.iter().map(describe)),
            Err(error) => lines.push(format!("the backup {dir} may keep a copy ({error:#})")),
        }
    }
    lines.extend(losses.doubts.iter().map(|doubt| format!("there may be more, because {doubt}")));
    lines
}

fn describe_holder(Holder { repo, copies, .. }: &Holder, trash: &[Deleted]) -> String {
    let places = BTreeSet::from_iter(copies.iter().map(|(place, _)| place.to_string()));
    let (name, places) = (&repo.name, Vec::from_iter(places).join(" and "));
    let namesakes = Vec::from_iter(trash.iter().filter(|deleted| deleted.name == *name));
    let Some(index) = namesakes.iter().position(|deleted| deleted.repo().dir == repo.dir) else {
        let command = command(name, copies.iter().map(|(_, oid)| *oid));
        return format!("{name} keeps a copy in {places}; to destroy that, run {command}");
    };
    // `repo purge` takes the first that was deleted, and `repo restore` the last.
    let refusal = format!("'repo purge' would first destroy {} of that name", count(index, "older one"));
    let advice = match (index, namesakes.len() - 1 - index) {
        (0, _) => format!("'git-lfs-host repo purge {}' destroys that whole repository", shell_word(name.as_str())),
        (_, 0) => format!("{refusal}, so restore it and purge the object there"),
        (_, later) => format!(
            "{refusal}, so restore and rename {}, then restore it and purge the object there",
            count(later, "newer one")
        ),
    };
    format!("the deleted repository {name} keeps a copy in {places}; {advice}")
}

fn describe_owner(Owner { name, is_gone, oids }: &Owner, backup: &Path) -> String {
    let source = format!("from the backup {}", backup.display());
    if *is_gone {
        return format!("the former repository {name} is gone, but a restore of it would bring a copy back {source}");
    }
    let command = command(name, oids.iter().copied());
    format!("a repair or a restore would give {name} a copy {source}; to prevent that, run {command}")
}

fn command(name: &RepoName, oids: impl Iterator<Item = Oid>) -> String {
    let oids: String = BTreeSet::from_iter(oids).iter().map(|oid| format!(" {oid}")).collect();
    format!("'git-lfs-host purge {}{oids}'", shell_word(name.as_str()))
}
