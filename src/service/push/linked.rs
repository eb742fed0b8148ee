//! The other repositories on this host that a push's commits send clients to.

use std::collections::BTreeSet;

use anyhow::Result;

use crate::access::{self, Caller, Source};
use crate::config::Role;
use crate::object::{Direction, Object};
use crate::repo::git::Git;
use crate::repo::links::LinkFile;
use crate::repo::{Repo, Root};
use crate::text::quoted;
use crate::upkeep::Repository;

/// The links in the commits of one repository, as far as one caller may follow them.
#[derive(Clone, Copy)]
pub struct Links<'a> {
    pub repository: &'a Repository<'a>,
    pub git: &'a Git,
    pub caller: &'a Caller,
}

impl<'a> Links<'a> {
    /// The repositories that the file names at any of the tips. Whoever can push can name any repository, so this leaves out
    /// the ones that the caller may not read. Otherwise a push would tell them what those hold.
    pub fn named_in(self, file: LinkFile, tips: &[&str]) -> Result<Vec<Repository<'a>>> {
        let Self { repository: Repository { config, root, repo: own, actor, .. }, git, caller } = self;
        let may_read = |repo: &Repo| {
            // A forge's shell has given the role for one repository only.
            !matches!(Source::of(config, caller), Source::Forge(_))
                && access::rights(config, caller, repo, Direction::Download)
                    .is_ok_and(|rights| rights.role > Role::None)
        };
        // A submodule is often another server's, of which a repository here with the same last name is only a copy.
        let find = if file == LinkFile::GitModules { Root::find_by_whole_url } else { Root::find_by_url };
        let mut found = Vec::from_iter(git.urls_at(file, tips)?.iter().filter_map(|url| find(root, url, &own.name)));
        found.sort_by(|a, b| a.dir.cmp(&b.dir));
        found.dedup_by(|a, b| a.dir == b.dir);
        found.retain(|repo| repo.dir != own.dir && may_read(repo));
        Ok(found.into_iter().map(|repo| Repository::new(config, root, repo, actor)).collect())
    }
}

/// Leaves only the objects that none of these repositories has.
pub fn retain_lacking<'a>(
    objects: &mut Vec<(Object, String)>,
    lenders: impl IntoIterator<Item = &'a Repository<'a>>,
) -> Result<()> {
    for lender in lenders {
        let oids: Vec<_> = objects.iter().map(|(object, _)| object.oid).collect();
        let mut stored = lender.store()?.objects().stat(&oids)?.into_iter();
        objects.retain(|(object, _)| stored.next().flatten().is_none_or(|entry| entry.size != object.size));
    }
    Ok(())
}

/// A change of `.lfsconfig`, or a merge across one, sends clients to another store for all files, although git-lfs uploads
/// only the new ones. Returns a line for each object that would be left behind in the earlier store, and then the fix.
/// `bases` are the commits here that the new ones build on.
pub fn left_behind(links: Links<'_>, tips: &[&str], bases: &[&str]) -> Result<Vec<String>> {
    let Links { repository, git, .. } = links;
    let blobs = git.blobs_at(tips.iter().chain(bases).map(|&commit| (commit, LinkFile::LfsConfig.path())))?;
    let (at_tips, at_bases) = blobs.split_at(tips.len());

    let mut lines = BTreeSet::new();
    for blob in BTreeSet::from_iter(at_tips).into_iter().filter(|&blob| at_bases.iter().any(|other| other != blob)) {
        let tips = tips_where(tips, at_tips, |other| other == blob);
        let alike = tips_where(bases, at_bases, |other| other == blob);
        let urls = git.urls_at(LinkFile::LfsConfig, &tips)?;
        let is_own = |url: &String| {
            repository.root.find_by_url(url, &repository.repo.name).is_some_and(|repo| repo.dir == repository.repo.dir)
        };
        let own = (urls.is_empty() || urls.iter().any(is_own)).then_some(repository);
        let lenders = links.named_in(LinkFile::LfsConfig, &tips)?;
        // Of any other server nothing is known.
        if own.is_none() && lenders.is_empty() {
            continue;
        }
        let mut lacking: Vec<(Object, String)> = git.objects_at_tips(&tips, &alike)?.into_iter().collect();
        retain_lacking(&mut lacking, lenders.iter().chain(own))?;
        // An object that was lost before is not this push's fault.
        let mut lost = lacking.clone();
        let earlier = links.named_in(LinkFile::LfsConfig, bases)?;
        retain_lacking(&mut lost, earlier.iter().chain([repository]))?;
        for (object, path) in BTreeSet::from_iter(lacking).difference(&BTreeSet::from_iter(lost)) {
            let cause = "which is not where clients would look after a change of .lfsconfig";
            lines.insert(format!("{} needs the LFS object {}, {cause}", quoted(path), object.oid));
        }
    }
    let advice = "upload them with 'git lfs push --object-id REMOTE OID...', then push again".to_owned();
    Ok(if lines.is_empty() { Vec::new() } else { lines.into_iter().chain([advice]).collect() })
}

/// Those of the `tips` whose blob is wanted. There is one of the `blobs` for each.
pub fn tips_where<'a, T>(tips: &[&'a str], blobs: &[T], is_wanted: impl Fn(&T) -> bool) -> Vec<&'a str> {
    tips.iter().zip(blobs).filter(|(_, blob)| is_wanted(blob)).map(|(tip, _)| *tip).collect()
}
