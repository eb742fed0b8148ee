//! A seeded model of a team that branches, pulls, locks, commits and merges at random, under `locks.stale = refuse`.
//!
//! Each version of a file has a number, one above that of the version that it was made from. So two divergent versions
//! would show as an edit of anything but the highest number.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::support::*;

const FILES: [&str; 3] = ["a.bin", "art/b.bin", "art/c.bin"];

/// The version of each file.
type Tree = [usize; FILES.len()];

fn content(file: usize, version: usize) -> Vec<u8> {
    format!("{file} {version}").into_bytes()
}

struct Member {
    uploads: Wire,
    downloads: Wire,
    branch: String,
    work_tree: Tree,
    /// Each file and version in their local store.
    has: BTreeSet<(usize, usize)>,
}

struct Team {
    host: Host,
    branches: BTreeMap<String, Tree>,
    newest: Tree,
    commits: usize,
}

impl Team {
    fn commit(&mut self, branch: &str, parents: &[&str], tree: Tree) {
        self.commits += 1;
        let mut stream =
            format!("commit refs/heads/{branch}\ncommitter a <a@example.com> {} +0000\ndata 0\n", self.commits);
        for (word, parent) in ["from", "merge"].into_iter().zip(parents) {
            stream += &format!("{word} refs/heads/{parent}^0\n");
        }
        for (file, path) in FILES.into_iter().enumerate() {
            let text = pointer(&content(file, tree[file]));
            stream += &format!("M 644 inline {path}\ndata {}\n{text}\n", text.len());
        }
        self.host.import(&self.host.repo, &stream);
        self.branches.insert(branch.to_owned(), tree);
    }

    /// The branch that the server judges a member's request by.
    fn upstream<'a>(&self, member: &'a Member) -> &'a str {
        if self.branches.contains_key(&member.branch) { &member.branch } else { "main" }
    }

    fn pull(&self, member: &mut Member) {
        member.work_tree = self.branches[self.upstream(member)];
        for (file, version) in member.work_tree.into_iter().enumerate() {
            if member.has.insert((file, version)) {
                member.downloads.has(&content(file, version));
            }
        }
    }

    /// Returns whether the lock was granted.
    fn lock_and_edit(&mut self, member: &mut Member, file: usize) -> bool {
        let (upstream, newest) = (self.upstream(member).to_owned(), self.newest[file]);
        // The server cannot know which of the versions that someone has had is checked out, as the manual says.
        if member.has.contains(&(file, newest)) {
            self.pull(member);
        }
        let is_unpushed = upstream != member.branch;
        let request = ["lock", &format!("path={}", FILES[file]), &format!("refname=refs/heads/{}", member.branch)];
        let reply = member.uploads.ask(&request);
        if reply.status != 201 {
            assert!(member.work_tree[file] < newest, "a false refusal: {}", reply.is(400).text());
            return false;
        }
        if is_unpushed && member.work_tree[file] < newest && member.has.contains(&(file, newest)) {
            // The newer version is their own, which the server leaves to them.
            member.uploads.unlock(&reply.id()).is(200);
            return true;
        }
        assert_eq!(member.work_tree[file], newest, "a lock on an old version of {}", FILES[file]);

        self.newest[file] += 1;
        member.has.insert((file, newest + 1));
        member.uploads.put(&content(file, newest + 1)).is(200);
        let mut tree = self.branches[&upstream];
        tree[file] = newest + 1;
        self.commit(&member.branch, &[&upstream], tree);
        self.pull(member);
        member.uploads.unlock(&reply.id()).is(200);
        true
    }

    fn merge(&mut self, from: &str, into: &str, is_squashed: bool) {
        let (theirs, ours) = (self.branches[from], self.branches[into]);
        let tree: Tree = std::array::from_fn(|file| theirs[file].max(ours[file]));
        self.commit(into, &[into, from][..if is_squashed { 1 } else { 2 }], tree);
        if is_squashed && from != "main" {
            // What was squashed is not worked on again, and may be left lying.
            self.branches.remove(from);
            self.host.git(&format!("branch -M {from} done/{from}")).ok();
        }
    }
}

#[test]
fn a_team_that_locks_before_it_edits_never_diverges_and_is_never_refused_the_newest_version() {
    let (mut granted, mut refused) = (0, 0);
    for seed in 0..6 {
        let (mut rng, host) = (Rng::with_seed(seed), Host::with("[locks]\nstale = refuse\n[storage]\nfsync = false"));
        let mut members = ["alice", "bob", "carol"].map(|name| Member {
            uploads: host.upload_as(name),
            downloads: Wire::open(host.transfer("download").env("LFS_HOST_USER", name)),
            branch: "main".to_owned(),
            work_tree: Tree::default(),
            has: BTreeSet::new(),
        });
        (0..FILES.len()).for_each(|file| drop(host.upload_as("founder").put(&content(file, 0)).is(200)));
        let mut team = Team { host, branches: BTreeMap::new(), newest: Tree::default(), commits: 0 };
        team.commit("main", &[], Tree::default());
        members.iter_mut().for_each(|member| team.pull(member));

        for step in 0..120 {
            let member = &mut members[rng.usize(..3)];
            let names: Vec<String> = team.branches.keys().cloned().collect();
            let branch = rng.choice(&names).unwrap();
            match rng.u8(..12) {
                0 => team.pull(member),
                1 | 2 => {
                    member.branch = if rng.bool() { branch.clone() } else { format!("topic{step}") };
                    team.pull(member);
                }
                3 | 4 if branch != "main" => team.merge(branch, "main", rng.bool()),
                5 if branch != "main" => team.merge("main", branch, false),
                _ if team.lock_and_edit(member, rng.usize(..FILES.len())) => granted += 1,
                _ => refused += 1,
            }
        }
    }
    assert!(granted > 100 && refused > 100, "{granted} granted and {refused} refused");
}
