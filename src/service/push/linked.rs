//! The other repositories on this host that a push's commits send clients to.

use anyhow::Result;

use crate::access::{self, Caller, Source};
use crate::config::Role;
use crate::object::{Direction, Object};
use crate::repo::Repo;
use crate::repo::git::Git;
use crate::repo::links::LinkFile;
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
