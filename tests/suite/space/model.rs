//! Random histories and rules against a simple model, while pushes make old versions current again.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;

const PATHS: [&str; 4] = ["a.psd", "art/b.psd", "art/c.wav", "d.wav"];
const PATTERNS: [&str; 4] = ["*", "*.psd", "art/*", "/d.wav"];
const DAY: u64 = 86_400;

/// From a path to the number of its content.
type Tree = BTreeMap<&'static str, usize>;

struct Commit {
    parents: Vec<usize>,
    tree: Tree,
    days_ago: u64,
}

struct History {
    commits: Vec<Commit>,
    branches: Vec<usize>,
    tags: Vec<usize>,
    contents: usize,
}

struct Section {
    pattern: &'static str,
    versions: usize,
    days: u64,
}

impl Section {
    fn covers(&self, path: &str) -> bool {
        match self.pattern {
            "*.psd" => path.ends_with(".psd"),
            "art/*" => path.starts_with("art/"),
            "/d.wav" => path == "d.wav",
            _ => true,
        }
    }
}

fn content(number: usize) -> Vec<u8> {
    format!("content {number}").into_bytes()
}

impl History {
    fn random(rng: &mut Rng) -> Self {
        let root = Commit { parents: Vec::new(), tree: Tree::new(), days_ago: 405 };
        let mut history = Self { commits: vec![root], branches: vec![0], tags: Vec::new(), contents: 0 };
        for step in (0..40).rev() {
            let branch = rng.usize(..history.branches.len());
            let (tip, other) = (history.branches[branch], *rng.choice(&history.branches).unwrap());
            let (mut parents, mut tree) = (vec![tip], history.commits[tip].tree.clone());
            let [path, second_path] = [(); 2].map(|()| PATHS[rng.usize(..PATHS.len())]);
            match rng.u8(..16) {
                0 | 1 => history.branches.push(tip),
                2 => history.tags.push(rng.usize(..history.commits.len())),
                3 | 4 if other != tip => {
                    parents.push(other);
                    tree.extend(history.commits[other].tree.iter().filter(|_| rng.bool()));
                    // A branch that was merged is often deleted. This one becomes a copy of the branch that took it in.
                    let merged = history.branches.iter_mut().find(|commit| **commit == other && rng.bool());
                    merged.into_iter().for_each(|commit| *commit = history.commits.len());
                }
                5 => drop(tree.remove(path).map(|moved| tree.insert(second_path, moved))),
                6 if history.contents > 0 => drop(tree.insert(path, rng.usize(..history.contents))),
                _ => {
                    tree.insert(path, history.contents);
                    history.contents += 1;
                }
            }
            // Some clocks are wrong.
            let days_ago = if rng.u8(..10) == 0 { rng.u64(..40) } else { step } * 10 + 5;
            history.branches[branch] = history.commits.len();
            history.commits.push(Commit { parents, tree, days_ago });
        }
        history
    }

    fn import(&self, host: &Host) {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let mut stream = String::new();
        for (index, Commit { parents, tree, days_ago }) in self.commits.iter().enumerate() {
            let (mark, time) = (index + 1, now - days_ago * DAY);
            stream += &format!(
                "commit refs/tags/{index}\nmark :{mark}\ncommitter a <a@example.com> {time} +0000\ndata 3\n{index:03}\n"
            );
            stream.extend(
                ["from", "merge"].iter().zip(parents).map(|(word, parent)| format!("{word} :{}\n", parent + 1)),
            );
            stream += "deleteall\n";
            for (path, &number) in tree {
                let text = pointer(&content(number));
                stream += &format!("M 644 inline {path}\ndata {}\n{text}\n", text.len());
            }
        }
        host.import(&host.init("client.git", &[]), &stream);
        let branches =
            self.branches.iter().enumerate().map(|(n, commit)| format!("refs/tags/{commit}:refs/heads/b{n}"));
        let tags = self.tags.iter().enumerate().map(|(n, commit)| format!("refs/tags/{commit}:refs/tags/t{n}"));
        host.git("fetch -q --no-tags").arg(host.home.join("client.git")).args(branches.chain(tags)).ok();
        host.git("symbolic-ref HEAD refs/heads/b0").ok();
    }

    fn ancestors(&self, tips: &[usize]) -> BTreeSet<usize> {
        let mut found: BTreeSet<usize> = tips.iter().copied().collect();
        for index in (0..self.commits.len()).rev() {
            if found.contains(&index) {
                found.extend(&self.commits[index].parents);
            }
        }
        found
    }

    /// The newest distinct contents of a path along the first parents.
    fn newest(&self, tip: usize, path: &str, count: usize) -> Vec<usize> {
        let mut versions = Vec::new();
        for commit in std::iter::successors(Some(tip), |&commit| self.commits[commit].parents.first().copied()) {
            let version = self.commits[commit].tree.get(path).filter(|version| !versions.contains(*version));
            versions.extend(version.copied());
        }
        versions.truncate(count);
        versions
    }

    /// What must stay, and what may: the two differ only by the versions on the merged side of a merge.
    fn bounds(&self, sections: &[Section]) -> [BTreeSet<usize>; 2] {
        let tips = [&self.branches[..], &self.tags].concat();
        let mut must: BTreeSet<usize> = tips.iter().flat_map(|&tip| self.commits[tip].tree.values().copied()).collect();
        let mut may = BTreeSet::new();
        for path in PATHS {
            let covering: Vec<&Section> = sections.iter().filter(|section| section.covers(path)).collect();
            let versions = covering.iter().map(|section| section.versions).max().unwrap_or(usize::MAX);
            let days = covering.iter().map(|section| section.days).max().unwrap_or(u64::MAX);
            must.extend(self.branches.iter().flat_map(|&tip| self.newest(tip, path, versions)));
            for commit in self.ancestors(&tips).into_iter().map(|index| &self.commits[index]) {
                let own = commit.tree.get(path);
                for before in commit.parents.iter().map(|&parent| self.commits[parent].tree.get(path)) {
                    if commit.days_ago < days && before != own {
                        must.extend(before.into_iter().chain(own));
                    }
                }
                may.extend(commit.parents.iter().skip(1).flat_map(|&side| self.newest(side, path, versions)));
            }
        }
        may.extend(&must);
        [must, may]
    }
}

fn check(seed: u64, host: &Host) -> usize {
    let mut rng = Rng::with_seed(seed);
    let history = History::random(&mut rng);
    let section = |_| Section { pattern: PATTERNS[rng.usize(..4)], versions: rng.usize(..3), days: rng.u64(..3) * 60 };
    let sections: Vec<Section> = (0..1 + seed % 3).map(section).collect();
    let text = |Section { pattern, versions, days }: &Section| {
        let versions = if *versions > 0 { format!("versions = {versions}\n") } else { String::new() };
        format!("[retention \"game\"]\npath = {pattern}\n{versions}age = {days}d\n")
    };
    host.configure(&sections.iter().map(text).collect::<String>());
    history.import(host);
    let mut wire = host.upload();
    (0..history.contents).for_each(|number| drop(wire.put(&content(number)).is(200)));
    let stored = || -> BTreeSet<usize> {
        let mut wire = host.download();
        (0..history.contents).filter(|&number| wire.get(&content(number)).status == 200).collect()
    };

    host.admin("hook install game").ok();
    host.admin("expire game --grace 0s").ok();
    let ([must, may], kept) = (history.bounds(&sections), stored());
    assert!(must.is_subset(&kept) && kept.is_subset(&may), "seed {seed}: {must:?} <= {kept:?} <= {may:?}");
    host.admin("gc game --restore").ok();

    let pushed: Vec<usize> = (0..4).map(|_| rng.usize(..history.commits.len())).collect();
    in_parallel(2, |thread| {
        if thread == 0 {
            host.admin("expire game --grace 0s").ok();
            host.admin("expire game --grace 0s").ok();
        } else {
            for commit in &pushed {
                host.sh(&format!("git -C client.git push -q ../repos/game.git {commit}:refs/tags/new{commit}")).ok();
            }
        }
    });
    let needed = pushed.iter().flat_map(|&commit| history.commits[commit].tree.values().copied());
    assert!(must.iter().copied().chain(needed).collect::<BTreeSet<_>>().is_subset(&stored()), "seed {seed}");
    host.admin("fsck game").ok();
    history.contents - kept.len()
}

#[test]
fn on_disk_expire_agrees_with_the_model() {
    let expired: usize = (0..25).map(|seed| check(seed, &Host::new())).sum();
    assert!(expired > 50, "only {expired} versions expired");
}

#[test]
fn on_s3_expire_agrees_with_the_model() {
    let expired: usize = (100..103).map(|seed| check(seed, &Host::on_s3(""))).sum();
    assert!(expired > 0);
}
