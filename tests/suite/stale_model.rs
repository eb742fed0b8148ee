//! A seeded model of a team that works at random under `locks.stale = refuse`. Its people edit, revert, move and delete
//! files, start branches from any branch, merge and squash them, and lose connections.
//!
//! Each change to a file has a number, one above that of the version that it was made from. A lock is fresh if the work
//! tree has the highest number, and stale if it has other content than that version.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::support::*;

const FILES: [&str; 4] = ["a.bin", "art/b.bin", "art/c.bin", "d.bin"];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Version {
    number: usize,
    /// `None` if the file is absent.
    object: Option<usize>,
}

type Tree = [Version; FILES.len()];

fn content(object: usize) -> Vec<u8> {
    format!("object {object}").into_bytes()
}

struct Member {
    name: &'static str,
    uploads: Wire,
    downloads: Wire,
    branch: String,
    /// The branch that theirs was made from.
    start: String,
    work_tree: Tree,
    has: BTreeSet<usize>,
}

#[derive(Debug, Default)]
struct Score {
    granted: usize,
    refused: usize,
    /// The wrong answers that the manual explains: the server cannot see a checkout, who has pulled a deletion, or whether a
    /// revert on one branch was meant for the branch that it was made from.
    unknowable: usize,
    missed: Vec<String>,
    false_refusals: Vec<String>,
}

struct Team {
    host: Host,
    branches: BTreeMap<String, Tree>,
    /// The branches that are left lying after a squash.
    squashed: Vec<Tree>,
    /// The versions of each file so far.
    versions: [Vec<Version>; FILES.len()],
    objects: usize,
    commits: usize,
}

impl Team {
    fn commit(&mut self, author: &str, branch: &str, parents: &[&str], tree: Tree) {
        self.commits += 1;
        let mut stream = format!("commit refs/heads/{branch}\ncommitter {author} <> {} +0000\ndata 0\n", self.commits);
        for (word, parent) in ["from", "merge"].into_iter().zip(parents) {
            stream += &format!("{word} refs/heads/{parent}^0\n");
        }
        stream += "deleteall\n";
        for (path, object) in FILES.into_iter().zip(tree).filter_map(|(path, version)| Some((path, version.object?))) {
            let text = pointer(&content(object));
            stream += &format!("M 644 inline {path}\ndata {}\n{text}\n", text.len());
        }
        self.host.import(&self.host.repo, &stream);
        self.branches.insert(branch.to_owned(), tree);
    }

    fn newest(&self, file: usize) -> Version {
        *self.versions[file].last().unwrap()
    }

    /// Whether the newest version is a revert, and a branch still has what it undid.
    fn keeps_reverted_version(&self, file: usize) -> bool {
        let [.., first, undone, newest] = self.versions[file][..] else { return false };
        first.object == newest.object && self.branches.values().chain(&self.squashed).any(|tree| tree[file] == undone)
    }

    /// The branch that a member pulls from.
    fn upstream<'a>(&self, member: &'a Member) -> &'a str {
        [&*member.branch, &member.start].into_iter().find(|name| self.branches.contains_key(*name)).unwrap_or("main")
    }

    fn pull(&self, member: &mut Member) {
        member.work_tree = self.branches[self.upstream(member)];
        for object in member.work_tree.into_iter().filter_map(|version| version.object) {
            if member.has.insert(object) {
                member.downloads.has(&content(object));
            }
        }
    }

    /// Returns whether the lock was granted, and rightly so.
    fn lock(&self, member: &mut Member, file: usize, score: &mut Score) -> bool {
        let (own, newest) = (member.work_tree[file], self.newest(file));
        let request = ["lock", &format!("path={}", FILES[file]), &format!("refname=refs/heads/{}", member.branch)];
        let reply = member.uploads.ask(&request);
        let case = format!("commit {}: {} on {} has {own:?} of {newest:?}", self.commits, member.name, member.branch);
        if reply.status != 201 {
            match own == newest {
                true if newest.object.is_none() || self.keeps_reverted_version(file) => score.unknowable += 1,
                true => score.false_refusals.push(format!("{case}: {}", reply.is(400).text())),
                false => score.refused += 1,
            }
            return false;
        }
        member.uploads.unlock(&reply.id()).is(200);
        let may_have_checked_out =
            self.branches.get(&member.branch).is_none_or(|tree| tree[file].object == newest.object)
                && newest.object.is_none_or(|object| member.has.contains(&object));
        match own.object == newest.object {
            true => score.granted += 1,
            false if may_have_checked_out => score.unknowable += 1,
            false => score.missed.push(case),
        }
        own == newest && self.branches[self.upstream(member)][file] == newest
    }

    /// The member has had the lock on each of these files.
    fn change(&mut self, member: &mut Member, changes: &[(usize, Option<usize>)]) {
        let upstream = self.upstream(member).to_owned();
        let mut tree = self.branches[&upstream];
        for &(file, object) in changes {
            tree[file] = Version { number: self.versions[file].len(), object };
            self.versions[file].push(tree[file]);
        }
        self.commit(member.name, &member.branch, &[&upstream], tree);
        self.pull(member);
    }

    fn upload(&mut self, member: &mut Member) -> Option<usize> {
        self.objects += 1;
        member.has.insert(self.objects);
        member.uploads.put(&content(self.objects)).is(200);
        Some(self.objects)
    }

    fn work(&mut self, member: &mut Member, rng: &mut Rng, score: &mut Score) {
        let (file, other) = (rng.usize(..FILES.len()), rng.usize(..FILES.len()));
        let (newest, upstream) = (self.newest(file), self.branches[self.upstream(member)]);
        // A new file is pushed before it is locked.
        let is_vacant = |team: &Self, file| upstream[file] == team.newest(file) && upstream[file].object.is_none();
        if !self.lock(member, file, score) && !is_vacant(self, file) {
            return;
        }
        let changes = match (newest.object, rng.u8(..8)) {
            (Some(_), 0) => vec![(file, None)],
            (Some(_), 1 | 2) if is_vacant(self, other) => vec![(file, None), (other, newest.object)],
            (_, 3 | 4) if newest.number > 0 => vec![(file, self.versions[file][newest.number - 1].object)],
            _ => vec![(file, self.upload(member))],
        };
        self.change(member, &changes);
    }

    /// Neither a download that breaks off nor an offer brings the object.
    fn fail_to_get(&self, member: &mut Member, object: usize) {
        let get = format!("get-object {}", oid(&content(object)));
        Wire::hang_up_after(self.host.transfer("download").env("LFS_HOST_USER", member.name), &[&get], 0);
        member.uploads.batch(&[], &[&content(object)]).is(200);
    }

    fn merge(&mut self, from: &str, into: &str, is_squashed: bool) {
        let (theirs, ours) = (self.branches[from], self.branches[into]);
        let newer = |file: usize| if theirs[file].number > ours[file].number { theirs[file] } else { ours[file] };
        self.commit("merger", into, &[into, from][..if is_squashed { 1 } else { 2 }], std::array::from_fn(newer));
        if is_squashed {
            // What was squashed is not worked on again, and may be left lying.
            self.squashed.extend(self.branches.remove(from));
            self.host.git(&format!("branch -M {from} done/{from}-{}", self.commits)).ok();
        }
    }
}

fn play(seed: u64, score: &mut Score) {
    let (mut rng, host) = (Rng::with_seed(seed), Host::with("[locks]\nstale = refuse\n[storage]\nfsync = false"));
    let mut members = ["alice", "bob", "carol"].map(|name| Member {
        name,
        uploads: host.upload_as(name),
        downloads: Wire::open(host.transfer("download").env("LFS_HOST_USER", name)),
        branch: "main".to_owned(),
        start: "main".to_owned(),
        work_tree: Tree::default(),
        has: BTreeSet::new(),
    });
    let versions = Tree::default().map(|absent| vec![absent]);
    let mut team = Team { host, branches: BTreeMap::new(), squashed: Vec::new(), versions, objects: 0, commits: 0 };
    team.commit("founder", "main", &[], Tree::default());
    let first: Vec<_> = (1..FILES.len()).map(|file| (file, team.upload(&mut members[0]))).collect();
    team.change(&mut members[0], &first);
    members.iter_mut().for_each(|member| team.pull(member));

    for step in 0..130 {
        let member = &mut members[rng.usize(..3)];
        let names: Vec<String> = team.branches.keys().cloned().collect();
        let branch = rng.choice(&names).unwrap();
        match rng.u8(..14) {
            0 => team.pull(member),
            1 | 2 => {
                member.start.clone_from(branch);
                member.branch = if rng.bool() { branch.clone() } else { format!("topic{step}") };
                team.pull(member);
            }
            3 | 4 if branch != "main" => team.merge(branch, "main", rng.bool()),
            5 if branch != "main" => team.merge("main", branch, false),
            6 => team.fail_to_get(member, team.objects),
            _ => team.work(member, &mut rng, score),
        }
    }
}

#[test]
fn a_team_that_locks_before_it_edits_never_diverges_and_is_never_refused_the_newest_version() {
    let mut score = Score::default();
    (0..6).for_each(|seed| play(seed, &mut score));
    assert!(score.missed.is_empty() && score.false_refusals.is_empty(), "{score:#?}");
    assert!(score.granted > 100 && score.refused > 100 && score.unknowable < score.granted / 2, "{score:#?}");
}
