//! `restore`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::json;

use super::change::{actor, audited, report_access_to};
use super::output::{say, say_waiting, warn, with_progress};
use super::{catalog, enable, fsck};
use crate::config::{Config, values};
use crate::repo::links::{LinkFile, USE_OWN_STORE};
use crate::repo::{Repo, RepoName, Root};
use crate::text::{count, shell_word};
use crate::upkeep::backup::restore::{self, Placer, Plan, Request, Restorer, Selection};
use crate::upkeep::backup::{Backup, Snapshots};
use crate::upkeep::fsck::{Share, is_served_elsewhere};
use crate::upkeep::record::Record;
use crate::upkeep::{Catalog, Repository, hooks};

#[derive(clap::Args)]
pub struct Args {
    /// The backup's directory
    dir: PathBuf,
    /// Repositories, by their names in the backup [default: the whole host, into an empty root]
    #[arg(value_name = "REPO")]
    repos: Vec<String>,
    /// The snapshot, as 'backup DIR --list' shows it [default: the newest]
    #[arg(long, value_name = "ID")]
    snapshot: Option<String>,
    /// Give the one repository another name
    #[arg(long = "as", value_name = "NAME")]
    new_name: Option<String>,
}

pub fn run(args: &Args, named_file: Option<&Path>) -> Result<()> {
    ensure!(args.new_name.is_none() || args.repos.len() == 1, "--as needs exactly one repository");
    let request = Request {
        snapshot: args.snapshot.clone(),
        names: args.repos.iter().map(|name| values::pattern(name).to_owned()).collect(),
        new_name: args.new_name.as_deref().map(RepoName::parse).transpose()?,
    };
    let backup = Backup::open_to_read(&args.dir, &say_waiting)?;
    let snapshots = Snapshots::of(&backup)?;
    snapshots.unreadable.iter().for_each(warn);
    let selection = Selection::of(&snapshots, &request)?;
    let config = match request.is_whole() {
        true => with_notes(|notes| restore::restore_configuration(&selection, named_file, notes))?,
        false => Config::load(named_file)?,
    };
    let names: Vec<&RepoName> = selection.repositories.keys().collect();
    let fields =
        json!({"directory": backup.dir.to_string_lossy(), "snapshot": selection.snapshot.id, "repositories": names});
    audited(&config, "restore", None, fields, || {
        let actor = actor();
        let (catalog, _) = catalog::open(&config, &actor)?;
        if request.is_whole() {
            Record::remember_backup(&config, &args.dir);
        }
        Run { backup: &backup, selection: &selection, catalog: &catalog, named_file, faulty: BTreeSet::new() }.restore()
    })
}

/// Prints the notes of some work, even if it fails.
fn with_notes<T>(work: impl FnOnce(&mut Vec<String>) -> Result<T>) -> Result<T> {
    let mut notes = Vec::new();
    let outcome = work(&mut notes);
    notes.iter().for_each(warn);
    outcome
}

struct Run<'a> {
    backup: &'a Backup,
    selection: &'a Selection<'a>,
    catalog: &'a Catalog<'a>,
    named_file: Option<&'a Path>,
    /// What has had a fault.
    faulty: BTreeSet<String>,
}

impl Run<'_> {
    fn restore(mut self) -> Result<()> {
        let Self { selection, catalog, .. } = self;
        let (config, is_whole) = (catalog.config, selection.request.is_whole());
        let plan = with_notes(|notes| Plan::begin(catalog, selection, notes))?;
        selection.alternatives().iter().for_each(warn);
        let placer = Placer::new(&catalog.top, selection.snapshot)?;
        restore::restore_names(catalog, selection)?;
        if is_whole {
            self.report("the host", &with_notes(|notes| restore::restore_tokens(config, selection, &placer, notes))?);
        }
        self.report("the backup", &selection.faults());

        let restored = self.restore_repositories(&plan, &placer)?;
        let taken = plan.items.iter().filter(|item| item.is_taken(&catalog.top)).count();
        let is_finished = restored.len() + taken == plan.items.len();
        if is_whole && is_finished {
            self.report("the host", &with_notes(|notes| restore::finish_host(catalog, selection, &placer, notes))?);
            enable::renew_gitolite(config)?;
        }
        placer.take_notes().iter().for_each(warn);
        // A repository may borrow from another one's store, so the checks come when all are back.
        for repo in restored {
            let name = repo.name.clone();
            if let Err(error) = self.check(repo) {
                self.report(name.as_str(), &[format!("{error:#}")]);
            }
            if !is_whole {
                report_access_to(config, &name)?;
                catalog::report_limits(None, config, &name);
            }
        }
        ensure!(
            is_finished,
            "the restore is not finished; fix the cause, and run the same command again. If 'backup DIR --verify' finds \
             the cause, restore that repository by name from another --snapshot"
        );
        plan.end(catalog)?;
        let faulty = Vec::from_iter(self.faulty);
        ensure!(faulty.is_empty(), "not all is well in {}; everything else was restored", faulty.join(", "));
        if is_whole {
            say(format!("restored the host in {}; run 'git-lfs-host doctor' next", catalog.top.display()))?;
        }
        Ok(())
    }

    /// A fault in one does not keep the rest from their turn.
    fn restore_repositories(&mut self, plan: &Plan, placer: &Placer) -> Result<Vec<Repo>> {
        let Self { backup, selection, catalog, named_file, .. } = *self;
        let mut restorer = Restorer::new(backup, selection.snapshots, catalog, placer);
        let renew_hooks = |repo: &Repo| hooks::renew(repo, named_file, catalog.config);
        let (mut restored, total) = (Vec::new(), plan.items.len());
        for (item, number) in plan.items.iter().zip(1..) {
            let name = item.name.as_str();
            if item.is_taken(&catalog.top) {
                self.report(name, &["a repository has that name by now, and is left as it is".to_owned()]);
                continue;
            }
            match with_progress(name, |progress| restorer.restore(item, &renew_hooks, progress)) {
                Ok((repo, faults)) => {
                    self.report(name, &faults);
                    say(format!("{name}: restored from snapshot {} ({number} of {total})", item.snapshot))?;
                    if let Some(work_tree) = repo.dir.parent().filter(|_| repo.dir.ends_with(".git")) {
                        let work_tree = shell_word(&work_tree.to_string_lossy());
                        warn(format!(
                            "a backup has no work trees; 'git -C {work_tree} reset --hard' checks {name} out"
                        ));
                    }
                    restored.push(repo);
                }
                Err(error) => self.report(name, &[format!("it was not restored: {error:#}")]),
            }
        }
        Ok(restored)
    }

    /// The repair brings the objects that the repository borrows, and any that an interruption has left corrupt.
    fn check(&mut self, repo: Repo) -> Result<()> {
        let (config, actor) = (self.catalog.config, actor());
        let root = Root::of(config);
        let repository = Repository::new(config, &root, repo, &actor);
        let checked = fsck::check_unattended(&repository, &Share::ALL, Some(self.backup))?;
        let (name, faults) = (repository.repo.name.as_str(), fsck::faults(&checked));
        self.report(name, &faults);
        if self.selection.request.new_name.is_some() {
            warn_of_other_stores(&repository)?;
        } else if is_served_elsewhere(&repository) {
            warn(format!(
                "{name}: its .lfsconfig names a store that is not on this host; if that was here, restore it too"
            ));
        }
        if checked.purged > 0 {
            say(format!("{name}: left out {}", count(checked.purged, "purged object")))?;
        }
        let (lent, own): (Vec<_>, Vec<_>) = checked.repaired.iter().partition(|repair| repair.lender.is_some());
        if !own.is_empty() {
            say(format!("{name}: took {} more from the backup", count(own.len(), "object")))?;
        }
        if let Some(lender) = lent.first().and_then(|repair| repair.lender.as_ref()) {
            let objects = count(lent.len(), "object");
            say(format!("{name}: added {objects} from the backup to the store of {lender}, where its clients look"))?;
        }
        say(format!("{name}: {}", fsck::summary(&checked, faults.len())))
    }

    fn report(&mut self, subject: &str, faults: &[String]) {
        for fault in faults {
            warn(format!("{subject}: {fault}"));
            self.faulty.insert(subject.to_owned());
        }
    }
}

/// A copy has its original's `.lfsconfig`, so its clients would not notice that they work with the live store.
fn warn_of_other_stores(repository: &Repository<'_>) -> Result<()> {
    let Repository { config, root, repo, actor, .. } = repository;
    let (git, name) = (repo.git(), &repo.name);
    let refs = git.refs_and_head()?;
    let urls = git.urls_at(LinkFile::LfsConfig, &Vec::from_iter(refs.iter().map(|tip| tip.id.as_str())))?;
    let mut others: Vec<Option<Repo>> = urls.iter().map(|url| root.find_by_url(url, name)).collect();
    others.retain(|other| other.as_ref().is_none_or(|other| other.dir != repo.dir));
    if others.is_empty() {
        return Ok(());
    }
    let needed = git.current_objects()?.into_keys().filter(|object| object.size > 0).map(|object| object.oid);
    let needed = Vec::from_iter(needed);
    let lacks = |holder: &Repository<'_>| anyhow::Ok(needed.len() - holder.store()?.entries_among(&needed)?.len());
    let mut stores = BTreeSet::new();
    for other in others.into_iter().map(|other| other.map(|other| Repository::new(config, root, other, actor))) {
        stores.insert(match other.as_ref().map(|other| (&other.repo.name, lacks(other))) {
            Some((other, Ok(lacking @ 1..))) => {
                format!("the store of {other}, which lacks {} of its branches and tags", count(lacking, "file"))
            }
            Some((other, _)) => format!("the store of {other}"),
            None => "a store that this host does not have under that name".to_owned(),
        });
    }
    let stores = Vec::from_iter(stores).join(", or in ");
    let advice = if lacks(repository)? == 0 { format!("; {USE_OWN_STORE}") } else { String::new() };
    warn(format!("{name}: its .lfsconfig has clients download, upload and lock in {stores}{advice}"));
    Ok(())
}
