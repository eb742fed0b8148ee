//! Random work and upkeep on a whole host. After each step, a recursive clone of every tip must get all of its objects.

use fastrand::Rng;

use super::*;

/// From a ref's name, without `refs/`, to its commit.
type Refs = BTreeMap<String, usize>;

struct Model {
    studio: Studio,
    rng: Rng,
    live: BTreeMap<String, Refs>,
    deleted: BTreeMap<String, Refs>,
    /// Makes names and contents unique.
    step: usize,
    /// What has been done, with each refusal marked.
    log: Vec<String>,
}

impl Model {
    fn any_repo(&mut self) -> String {
        self.rng.choice(self.live.keys()).unwrap().clone()
    }

    fn history(&self, tip: usize) -> Vec<usize> {
        std::iter::successors(Some(tip), |&commit| self.studio.commits[commit].parent).collect()
    }

    fn any_commit_in(&mut self, repo: &str) -> usize {
        self.rng.choice(self.history(self.live[repo]["heads/main"])).unwrap()
    }

    /// Whether the command was carried out. It may refuse, but only for the sake of another repository.
    fn admin(&mut self, command: &str) -> bool {
        let ran = self.studio.host.admin(command).run();
        self.log.push(format!("{command}{}", if ran.code == Some(0) { "" } else { " (refused)" }));
        assert!(ran.code == Some(0) || ran.text().contains("would break"), "{}\n{:#?}", ran.text(), self.log);
        ran.code == Some(0)
    }

    /// Adds what a recursive clone needs: the contents that each store must have. `default` is the store for a commit
    /// without `.lfsconfig`.
    fn needs<'a>(&'a self, default: &'a str, commit: usize, needs: &mut BTreeMap<&'a str, Vec<&'a str>>) {
        let Commit { files, submodule, .. } = &self.studio.commits[commit];
        needs.entry(self.studio.store_of(default, commit)).or_default().extend(files.values().map(String::as_str));
        if let Some((repo, pinned)) = submodule {
            needs.entry(repo).or_default();
            // In a new submodule, git-lfs falls back on the `.lfsconfig` of the default branch.
            let default =
                self.live.get(repo).map_or(repo.as_str(), |refs| self.studio.store_of(repo, refs["heads/main"]));
            self.needs(default, *pinned, needs);
        }
    }

    /// Each status but 200 that recursive clones of these tips would get, with the store and the content.
    fn failures(&self, tips: &[(&str, usize)]) -> Vec<(u16, String, String)> {
        let mut needs = BTreeMap::new();
        tips.iter().for_each(|(repo, commit)| self.needs(repo, *commit, &mut needs));
        let mut failures = Vec::new();
        for (store, contents) in needs {
            if !self.live.contains_key(store) {
                failures.push((404, store.to_owned(), "the whole repository".to_owned()));
                continue;
            }
            let mut wire = Wire::open(&mut self.studio.host.transfer_at(store, "download"));
            let ask = |content: &str| (wire.get(content.as_bytes()).status, store.to_owned(), content.to_owned());
            failures.extend(BTreeSet::from_iter(contents).into_iter().map(ask).filter(|(status, ..)| *status != 200));
        }
        failures
    }

    /// People do not push what they know to be broken. But they cannot know what has expired.
    fn push(&mut self, repo: &str, commit: usize, to: &str) {
        if self.failures(&[(repo, commit)]).iter().any(|(status, ..)| *status != 410) {
            return;
        }
        let ran = self.studio.push(repo, Some(commit), to).run();
        self.log
            .push(format!("push {commit} to {to} in {repo}{}", if ran.code == Some(0) { "" } else { " (refused)" }));
        if ran.code == Some(0) {
            self.live.get_mut(repo).unwrap().insert(to.to_owned(), commit);
        }
    }

    fn edit(&mut self, repo: &str, change: impl FnOnce(&mut Commit)) {
        let parent = self.live[repo]["heads/main"];
        let commit = self.studio.commit(Some(parent), change);
        let store = self.studio.store_of(repo, commit);
        // Whoever changes the store runs `git lfs push --all`.
        let is_same_store = store == self.studio.store_of(repo, parent);
        self.studio.upload(store, &if is_same_store { vec![commit] } else { self.history(commit) });
        self.push(repo, commit, "heads/main");
    }

    fn create(&mut self, repo: &str) {
        let [commit] = self.studio.versions(repo, None, [&format!("first of {repo}")]);
        self.live.insert(repo.to_owned(), Refs::from([("heads/main".to_owned(), commit)]));
    }

    fn delete(&mut self, repo: &str, flags: &str) {
        if self.admin(&format!("repo delete {repo}{flags}")) {
            self.deleted.extend(self.live.remove_entry(repo));
        }
    }

    fn restore(&mut self, repo: &str) {
        if self.deleted.contains_key(repo) && self.admin(&format!("repo restore {repo}")) {
            self.live.extend(self.deleted.remove_entry(repo));
        }
    }

    fn empty_trash(&mut self) {
        self.admin("gc --all --grace 0s");
        let left = self.studio.host.admin("repo list --deleted --json").ok().out;
        self.deleted.retain(|name, _| left.contains(&format!("\"{name}\"")));
    }

    fn take_step(&mut self) {
        self.step += 1;
        let (repo, other, new) = (self.any_repo(), self.any_repo(), format!("r{}", self.step));
        let has_room = self.live.len() < 6;
        match self.rng.u8(..32) {
            0..=7 => {
                let path = if self.rng.u8(..4) == 0 { "b.bin" } else { "a.bin" };
                self.edit(&repo, |commit| drop(commit.files.insert(path, format!("content {new}"))));
            }
            8..=10 => self.edit(&repo, |commit| commit.lfs = Some(other)),
            11..=13 if other != repo => {
                let pinned = self.any_commit_in(&other);
                self.edit(&repo, |commit| commit.submodule = Some((other, pinned)));
            }
            14 => self.edit(&repo, |commit| (commit.lfs, commit.submodule) = (None, None)),
            15 | 16 => {
                let commit = self.any_commit_in(&repo);
                self.push(&repo, commit, "tags/release");
            }
            17 | 18 if has_room && self.admin(&format!("repo fork {repo} {new}")) => {
                self.live.insert(new, self.live[&repo].clone());
            }
            19 if has_room => self.create(&new),
            20 if self.admin(&format!("repo rename {repo} {new}")) => {
                let refs = self.live.remove(&repo).unwrap();
                self.live.insert(new, refs);
            }
            21 | 22 if self.live.len() > 2 => self.delete(&repo, ""),
            23 | 24 => self.rng.choice(self.deleted.keys()).cloned().into_iter().for_each(|repo| self.restore(&repo)),
            // Force breaks other repositories on purpose, but must leave a way back.
            25 if self.live.len() > 2 => {
                self.delete(&repo, " --force");
                self.empty_trash();
                self.restore(&repo);
            }
            26..=28 => drop(self.admin("expire --all --grace 0s")),
            29 => self.empty_trash(),
            _ => drop(self.admin(&format!("gc {} --grace 0s", Vec::from_iter(self.live.keys().cloned()).join(" ")))),
        }
    }
}

/// Returns the log, and how many objects have expired.
fn check(seed: u64, host: Host) -> (Vec<String>, usize) {
    let (studio, rng) = (Studio::new(host), Rng::with_seed(seed));
    let mut model = Model { studio, rng, live: BTreeMap::new(), deleted: BTreeMap::new(), step: 0, log: Vec::new() };
    ["game", "assets", "sequel"].iter().for_each(|repo| model.create(repo));
    for _ in 0..60 {
        model.take_step();
        let tips: Vec<(&str, usize)> =
            model.live.iter().flat_map(|(repo, refs)| refs.values().map(|&commit| (repo.as_str(), commit))).collect();
        let failures = model.failures(&tips);
        assert!(failures.is_empty(), "seed {seed}: clones lack {failures:?} after {:#?}", model.log);
    }
    // The real client confirms the model's idea of a clone.
    let repo = model.any_repo();
    model.studio.clone_gives(&repo, model.live[&repo]["heads/main"]);
    let reports = model.studio.host.admin("fsck --all --json").run().json();
    (model.log, reports.as_array().unwrap().iter().map(|report| report["expired"].as_u64().unwrap() as usize).sum())
}

#[test]
fn on_disk_every_tip_can_always_be_cloned() {
    let (logs, expired): (Vec<_>, Vec<_>) = (0..8).map(|seed| check(seed, Host::with(ONE_VERSION))).unzip();
    // Keeping or refusing everything would pass too.
    assert!(expired.iter().sum::<usize>() > 20, "{expired:?}");
    for command in ["repo delete", "repo rename"] {
        let outcomes = logs.iter().flatten().filter(|line| line.starts_with(command) && !line.contains("--force"));
        assert_eq!(BTreeSet::from_iter(outcomes.map(|line| line.ends_with("(refused)"))).len(), 2, "{command}");
    }
}

#[test]
fn on_s3_every_tip_can_always_be_cloned() {
    assert!(check(100, Host::on_s3(ONE_VERSION)).1 > 0);
}
