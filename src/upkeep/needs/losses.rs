//! Who would lose a file if a store lost some objects, and who has a copy of their own.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::member::Index;
use super::objects::Needs;
use crate::object::Oid;
use crate::repo::Repo;
use crate::repo::id::GitId;
use crate::repo::links::LinkFile;
use crate::repo::pointer::{self, UnknownKeys};
use crate::repo::refs::Ref;
use crate::store::{self, Place};
use crate::upkeep::repository::Repository;

/// What the loss of some objects would mean on the whole host.
#[derive(Default)]
pub struct Losses {
    pub files: Vec<LostFile>,
    pub holders: Vec<Holder>,
    /// See `Needs::sharing`.
    pub sharing: Vec<Repo>,
    /// Why there may be more of any of these.
    pub doubts: Vec<String>,
}

/// A file that a tip would lose.
pub struct LostFile {
    /// As messages show it.
    pub repository: String,
    /// A ref, or a commit that is pinned as a submodule.
    pub tip: String,
    pub path: String,
}

/// Another repository that has copies.
pub struct Holder {
    pub repo: Repo,
    /// Whether the `.lfsconfig` of the repository that loses its objects sends clients to this one.
    pub is_lender: bool,
    pub copies: Vec<(Place, Oid)>,
}

impl Needs<'_> {
    /// The other live repositories whose objects are in the very same directory.
    pub fn sharing(&self) -> Vec<Repo> {
        let members = self.survey.sharing_objects_with(self.own).map(|index| &self.survey.members[index]);
        members.filter(|member| !member.is_deleted).map(|member| member.repo.clone()).collect()
    }

    pub fn losses(&self, repository: &Repository<'_>, oids: &BTreeSet<Oid>) -> Losses {
        let mut losses = Losses { sharing: self.sharing(), ..Losses::default() };
        let same_store: BTreeSet<Index> = self.survey.sharing_objects_with(self.own).chain([self.own]).collect();
        let borrowers = oids.iter().filter_map(|oid| self.survey.borrowers.get(oid)).flatten().copied();
        let users: BTreeSet<Index> = self.survey.users_of(self.own).chain(borrowers).collect();
        for (index, member) in self.survey.members.iter().enumerate() {
            if let Some(failure) = &member.failure {
                losses.doubts.push(format!("{} cannot be read in full ({failure:#})", member.label()));
            }
            let mut look = || {
                if !same_store.contains(&index) {
                    losses.holders.extend(self.holder(index, repository, oids)?);
                }
                if users.contains(&index) && oids.iter().any(|oid| member.tips.objects.contains_key(oid)) {
                    losses.files.extend(self.lost_files(index, oids)?);
                }
                anyhow::Ok(())
            };
            if let Err(error) = look() {
                losses.doubts.push(format!("{} cannot be read ({error:#})", member.label()));
            }
        }
        losses
    }

    /// `None` if the member has no copies.
    fn holder(&self, index: Index, repository: &Repository<'_>, oids: &BTreeSet<Oid>) -> Result<Option<Holder>> {
        let member = &self.survey.members[index];
        let store = member.store(repository.config, repository.root)?;
        let left = store::left_on_disk(repository.config, &member.repo, &store, oids)?;
        let copies: Vec<_> =
            store.copies_of(oids)?.into_iter().chain(left).map(|(place, entry)| (place, entry.oid)).collect();
        let is_lender = self.survey.named_by[index].contains(&self.own) && !member.is_deleted;
        Ok((!copies.is_empty()).then(|| Holder { repo: member.repo.clone(), is_lender, copies }))
    }

    fn lost_files(&self, index: Index, oids: &BTreeSet<Oid>) -> Result<Vec<LostFile>> {
        let (member, mut files) = (&self.survey.members[index], Vec::new());
        let git = member.git();
        let mut pointers = pointer::all(&git, UnknownKeys::Allowed)?;
        pointers.retain(|_, object| oids.contains(&object.oid));
        let mut add = |tip: &Ref, path: &[u8]| {
            let path = String::from_utf8_lossy(path).into_owned();
            files.push(LostFile { repository: member.label(), tip: tip.name.clone(), path });
        };

        let mut tips = git.refs()?;
        git.files_outside_commits(&tips, &mut |tag, blob, path| {
            if pointers.contains_key(&blob) {
                add(tag, path);
            }
        })?;
        tips.extend(self.pins_in(index));
        let (mut paths, mut urls) = (BTreeSet::new(), Vec::new());
        for (tip, step) in git.steps_through(&tips)? {
            for (path, blob) in step {
                if LinkFile::at(&path) == Some(LinkFile::LfsConfig) {
                    urls = blob.into_iter().flat_map(|blob| git.urls_in(LinkFile::LfsConfig, blob)).collect();
                }
                if blob.is_some_and(|blob| pointers.contains_key(&blob)) {
                    paths.insert(path);
                } else {
                    paths.remove(&path);
                }
            }
            if self.serves(index, &urls, oids) {
                paths.iter().for_each(|path| add(tip, path));
            }
        }
        Ok(files)
    }

    /// Whether the clients of a tip with these URLs in its `.lfsconfig` get the objects from our store. A URL that names no
    /// repository here counts as if it were not there.
    fn serves(&self, user: Index, urls: &[String], oids: &BTreeSet<Oid>) -> bool {
        let is_ours =
            |index| index == self.own || self.survey.sharing_objects_with(self.own).any(|other| other == index);
        let borrows = |oid| self.survey.borrowers.get(oid).is_some_and(|borrowers| borrowers.contains(&user));
        match urls.first().map(|url| self.survey.named_by_url(user, url)).filter(|named| !named.is_empty()) {
            Some(named) => named.into_iter().any(is_ours),
            None => is_ours(user) || oids.iter().any(borrows),
        }
    }

    /// The member's commits that are pinned at some tip, each with a name that says by whom.
    fn pins_in(&self, holder: Index) -> impl Iterator<Item = Ref> {
        let mut pins = BTreeMap::new();
        for member in &self.survey.members {
            for commit in member.tips.present_pins() {
                if self.survey.holders.get(commit).is_some_and(|holders| holders.contains(&holder)) {
                    let name = format!("commit {commit:.12}, which {} has as a submodule", member.label());
                    pins.insert(name, GitId::from(*commit));
                }
            }
        }
        pins.into_iter().map(|(name, id)| Ref { name, id })
    }
}
