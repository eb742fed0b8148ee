//! The other repositories on this host that a push's commits send clients to.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use crate::access::{self, Caller, Source};
use crate::config::Role;
use crate::object::{Direction, Object};
use crate::repo::Repo;
use crate::repo::git::Git;
use crate::repo::links::LinkFile;
use crate::repo::refs::Ref;
use crate::text::quoted;
use crate::upkeep::Repository;

/// Those that the file names at any of the tips. Whoever can push can name any repository, so this leaves out the ones
/// that the pusher may not read. Otherwise a push would tell them what those hold.
pub fn named_in<'a>(
    repository: &Repository<'a>,
    pusher: &Caller,
    git: &Git,
    file: LinkFile,
    tips: &[&str],
) -> Result<Vec<Repository<'a>>> {
    let Repository { config, root, repo: own, actor, .. } = repository;
    let may_read = |repo: &Repo| {
        // A forge's shell has given the role for one repository only.
        !matches!(Source::of(config, pusher), Source::Forge(_))
            && access::rights(config, pusher, repo, Direction::Download).is_ok_and(|rights| rights.role > Role::None)
    };
    let mut found: Vec<Repo> =
        git.urls_at(file, tips)?.iter().filter_map(|url| root.find_by_url(url, &own.name)).collect();
    found.sort_by(|a, b| a.dir.cmp(&b.dir));
    found.dedup_by(|a, b| a.dir == b.dir);
    found.retain(|repo| repo.dir != own.dir && may_read(repo));
    Ok(found.into_iter().map(|repo| Repository::new(config, root, repo, actor)).collect())
}

/// Leaves only the objects that none of these repositories has.
pub fn retain_lacking<T>(
    items: &mut Vec<T>,
    object_of: impl Fn(&T) -> Object,
    lenders: &[Repository<'_>],
) -> Result<()> {
    for lender in lenders {
        let oids: Vec<_> = items.iter().map(|item| object_of(item).oid).collect();
        let mut stored = lender.store()?.objects().stat(&oids)?.into_iter();
        items.retain(|item| stored.next().flatten().is_none_or(|entry| entry.size != object_of(item).size));
    }
    Ok(())
}

/// A change of `.lfsconfig` sends clients to another store for all files, although git-lfs uploads only the new ones.
/// Returns a line for each object that would be out of reach, and then the fix.
pub fn left_behind(repository: &Repository<'_>, pusher: &Caller, git: &Git, refs: &[Ref]) -> Result<Vec<String>> {
    let tips: Vec<&str> = refs.iter().map(|pushed| pushed.id.as_str()).collect();
    let mut by_lfsconfig: BTreeMap<Option<String>, Vec<&str>> = BTreeMap::new();
    for (tip, blob) in tips.iter().zip(git.blobs_at(tips.iter().map(|&tip| (tip, LinkFile::LfsConfig.path())))?) {
        by_lfsconfig.entry(blob).or_default().push(tip);
    }
    let mut lines = BTreeSet::new();
    for tips in by_lfsconfig.into_values() {
        let lenders = named_in(repository, pusher, git, LinkFile::LfsConfig, &tips)?;
        let urls = git.urls_at(LinkFile::LfsConfig, &tips)?;
        let is_own = |url: &String| {
            repository.root.find_by_url(url, &repository.repo.name).is_some_and(|repo| repo.dir == repository.repo.dir)
        };
        // Of any other server nothing is known.
        if lenders.is_empty() && !urls.iter().all(is_own) {
            continue;
        }
        let mut lacking: Vec<_> =
            git.objects_at_tips(&tips, &[])?.into_iter().filter(|(object, _)| object.size > 0).collect();
        retain_lacking(&mut lacking, |(object, _)| *object, &lenders)?;
        retain_lacking(&mut lacking, |(object, _)| *object, std::slice::from_ref(repository))?;
        let describe = |(object, path): (Object, String)| {
            format!(
                "{} needs the LFS object {}, which is not where clients would look after this change of .lfsconfig",
                quoted(&path),
                object.oid
            )
        };
        lines.extend(lacking.into_iter().map(describe));
    }
    let advice = (!lines.is_empty())
        .then(|| "upload them with 'git lfs push --object-id REMOTE OID...', then push again".to_owned());
    Ok(lines.into_iter().chain(advice).collect())
}
