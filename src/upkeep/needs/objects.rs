//! Which objects of one store are needed beyond the repository's own history.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use jiff::Timestamp;

use super::member::{Index, Use, add_use};
use super::survey::Survey;
use crate::config::Config;
use crate::object::Oid;
use crate::repo::tip_walk::STILL;
use crate::repo::{Repo, RepoName};
use crate::sys;
use crate::upkeep::repository::Repository;

/// One run of a command, which may work on many repositories.
pub struct Run {
    pub started: Timestamp,
    /// With the directory that was searched.
    survey: Option<(PathBuf, Survey)>,
}

impl Run {
    pub fn begin() -> Self {
        Self { started: Timestamp::now(), survey: None }
    }

    /// The first call reads the whole host.
    pub fn needs_of(&mut self, repository: &Repository<'_>) -> Result<Needs<'_>> {
        let Repository { config, root, repo, .. } = repository;
        let top = neighborhood(config, repo);
        self.survey.take_if(|(searched, survey)| *searched != top || survey.index_of(&repo.dir).is_none());
        let (_, survey) = match &mut self.survey {
            Some(known) => known,
            unknown => unknown.insert((top.clone(), Survey::read(config, &top, Some(repo), self.started)?)),
        };
        let own = survey.index_of(&repo.dir).expect("the survey was told to include it");
        survey.read_histories(config, root, Some(own));
        Ok(Needs::of(survey, own))
    }
}

/// `host.root`. Without one, the home directory if the repository lies there, or else the directory that holds it.
fn neighborhood(config: &Config, repo: &Repo) -> PathBuf {
    let contains_repo = |top: &PathBuf| fs::canonicalize(top).is_ok_and(|top| repo.dir.starts_with(top));
    let top = if repo.dir.ends_with(".git") { repo.dir.parent().unwrap_or(&repo.dir) } else { &repo.dir };
    let parent = || top.parent().map_or_else(|| top.to_owned(), Path::to_owned);
    config.root.clone().or_else(|| sys::home().filter(contains_repo)).unwrap_or_else(parent)
}

/// What the whole host needs of one store.
pub struct Needs<'a> {
    pub(super) survey: &'a Survey,
    pub(super) own: Index,
    /// At the present and former tips that this store serves, including the repository's own.
    at_tips: HashMap<Oid, Use>,
    /// In the history of another repository that this store serves.
    in_history: HashMap<Oid, Index>,
}

impl<'a> Needs<'a> {
    fn of(survey: &'a Survey, own: Index) -> Self {
        let (mut at_tips, mut in_history) = (survey.members[own].tips.objects.clone(), HashMap::new());
        for user in survey.users_of(own).filter(|&user| user != own) {
            let member = &survey.members[user];
            member.tips.objects.iter().for_each(|(&oid, &usage)| _ = add_use(&mut at_tips, oid, usage));
            in_history.extend(member.history.iter().flat_map(|history| &history.pointers).map(|&oid| (oid, user)));
        }
        Self { survey, own, at_tips, in_history }
    }

    /// For gc: another repository that needs the object.
    pub fn user_of(&self, oid: Oid) -> Option<String> {
        let at_tip = self.at_tips.get(&oid).filter(|usage| usage.until == STILL && usage.by != self.own);
        let user = at_tip.map(|usage| usage.by).or(self.in_history.get(&oid).copied()).or(self.borrower_of(oid))?;
        Some(self.survey.members[user].label())
    }

    /// For expire: whether the object must stay, whatever the rules say.
    pub fn forbids_expiry(&self, oid: Oid) -> bool {
        self.is_at_tip(oid) || self.borrower_of(oid).is_some()
    }

    pub fn is_at_tip(&self, oid: Oid) -> bool {
        self.at_tip_until(oid) == Some(STILL)
    }

    /// When the object was last at a tip, in Unix time, if that is recent enough for some `age` to care.
    pub fn at_tip_until(&self, oid: Oid) -> Option<i64> {
        self.at_tips.get(&oid).map(|usage| usage.until)
    }

    fn borrower_of(&self, oid: Oid) -> Option<Index> {
        self.survey.borrowers.get(&oid)?.iter().copied().find(|&user| user != self.own)
    }

    /// The names of all repositories that were considered.
    pub fn names(&self) -> impl Iterator<Item = &RepoName> {
        self.survey.members.iter().map(|member| &member.repo.name)
    }

    /// Why more may be needed than is known here, if there is any such reason.
    pub fn doubt(&self) -> Option<String> {
        let members = &self.survey.members;
        // The operation lock is in `lfs/host`, so a link to all of `lfs` shares that too.
        let has_other_lock =
            |&other: &Index| members[other].real_path("lfs/host") != members[self.own].real_path("lfs/host");
        if let Some(other) = self.survey.sharing_objects_with(self.own).find(has_other_lock) {
            return Some(format!(
                "{} has the same lfs/objects, and a push there does not wait for this command",
                members[other].label()
            ));
        }
        let own_failure =
            members[self.own].failure.as_ref().map(|error| format!("its tips cannot all be read ({error:#})"));
        self.survey.failure_beside(|index| index == self.own).or(own_failure)
    }
}
