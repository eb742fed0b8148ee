//! Repositories that need each other: forks, submodules, `.lfsconfig` and links.

mod model;
mod moves;
mod pushes;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};

use crate::support::*;

const ONE_VERSION: &str = "[retention \"**\"]\nversions = 1";

#[derive(Clone, Default)]
struct Commit {
    id: String,
    parent: Option<usize>,
    /// The content of each LFS file.
    files: BTreeMap<&'static str, String>,
    /// The repository that `.lfsconfig` names.
    lfs: Option<String>,
    /// A repository, and the commit that is pinned.
    submodule: Option<(String, usize)>,
}

/// A host, and one client repository in which the commits of all projects are made.
struct Studio {
    host: Host,
    commits: Vec<Commit>,
}

fn studios(config: &str) -> impl Iterator<Item = Studio> {
    both_stores(config).map(Studio::new)
}

impl Studio {
    fn new(host: Host) -> Self {
        host.admin("hook install game").ok();
        host.init("client.git", &[]);
        Self { host, commits: Vec::new() }
    }

    fn url(&self, repo: &str) -> String {
        format!("ssh://server{}/{repo}.git", self.host.root.display())
    }

    fn commit(&mut self, parent: Option<usize>, change: impl FnOnce(&mut Commit)) -> usize {
        let number = self.commits.len();
        let mut commit = Commit { parent, ..parent.map(|parent| self.commits[parent].clone()).unwrap_or_default() };
        change(&mut commit);
        let mut files: Vec<_> =
            commit.files.iter().map(|(path, content)| (*path, pointer(content.as_bytes()))).collect();
        files.push((".gitattributes", "*.bin filter=lfs\n".to_owned()));
        files.extend(commit.lfs.iter().map(|repo| (".lfsconfig", format!("[lfs]\nurl = {}\n", self.url(repo)))));
        let mut stream =
            format!("commit refs/heads/{number}\ncommitter a <a@example.com> 1000000000 +0000\ndata 4\n{number:04}\n");
        stream.extend(parent.map(|parent| format!("from {}\ndeleteall\n", self.commits[parent].id)));
        if let Some((repo, pinned)) = &commit.submodule {
            // Both kinds of URL are usual.
            let url = if pinned % 2 == 0 { format!("../{repo}.git") } else { self.url(repo) };
            files.push((".gitmodules", format!("[submodule \"sub\"]\npath = sub\nurl = {url}\n")));
            stream += &format!("M 160000 {} sub\n", self.commits[*pinned].id);
        }
        // Some editors on Windows write a byte order mark and CRLF.
        for (_, text) in
            files.iter_mut().filter(|(path, _)| [".lfsconfig", ".gitmodules"].contains(path) && number % 2 == 1)
        {
            *text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        }
        stream.extend(files.iter().map(|(path, text)| format!("M 644 inline {path}\ndata {}\n{text}\n", text.len())));
        self.host.import(&self.host.home.join("client.git"), &stream);
        commit.id = read(self.host.home.join(format!("client.git/refs/heads/{number}"))).trim().to_owned();
        self.commits.push(commit);
        number
    }

    /// Where a client of `repo` takes the objects of a commit from.
    fn store_of<'a>(&'a self, repo: &'a str, commit: usize) -> &'a str {
        self.commits[commit].lfs.as_deref().unwrap_or(repo)
    }

    fn push(&self, repo: &str, commit: Option<usize>, to: &str) -> std::process::Command {
        let id = commit.map_or("", |commit| &self.commits[commit].id);
        self.host.sh(&format!("git -C client.git push -q ../repos/{repo}.git +{id}:refs/{to}"))
    }

    /// Makes a commit, uploads its files as git-lfs would, and pushes it to `main`.
    fn work(&mut self, repo: &str, parent: Option<usize>, change: impl FnOnce(&mut Commit)) -> usize {
        if !self.host.root.join(format!("{repo}.git")).exists() {
            self.host.admin("repo create").arg(repo).ok();
        }
        let commit = self.commit(parent, change);
        self.upload(self.store_of(repo, commit), &[commit]);
        self.push(repo, Some(commit), "heads/main").ok();
        commit
    }

    fn upload(&self, store: &str, commits: &[usize]) {
        let mut wire = Wire::open(&mut self.host.transfer_at(store, "upload"));
        let contents: BTreeSet<&String> =
            commits.iter().flat_map(|&commit| self.commits[commit].files.values()).collect();
        contents.iter().for_each(|content| drop(wire.put(content.as_bytes()).is(200)));
    }

    /// One commit for each of these contents of `a.bin`.
    fn versions<const N: usize>(&mut self, repo: &str, mut parent: Option<usize>, contents: [&str; N]) -> [usize; N] {
        contents.map(|content| {
            *parent.insert(self.work(repo, parent, |commit| drop(commit.files.insert("a.bin", content.into()))))
        })
    }

    fn status(&self, repo: &str, content: &str) -> u16 {
        Wire::open(&mut self.host.transfer_at(repo, "download")).get(content.as_bytes()).status
    }

    /// Clones with stock git and git-lfs through sshd, and compares all files with those of the commit.
    fn clone_gives(&self, repo: &str, commit: usize) {
        let sshd = self.host.sshd("");
        let alice = Person::with_account(&self.host, &sshd, &format!("reader{}", sshd.port));
        alice.clone_from(&self.url(repo)).arg("--recurse-submodules").ok();
        let (mut directory, mut next) = (String::new(), Some(commit));
        while let Some(Commit { files, submodule, .. }) = next.map(|commit| &self.commits[commit]) {
            files.iter().for_each(|(path, content)| alice.has(&format!("{directory}{path}"), content.as_bytes()));
            (directory, next) = (directory + "sub/", submodule.as_ref().map(|(_, pinned)| *pinned));
        }
    }

    /// Frees all that can be freed in these repositories.
    fn clean(&self, repos: &str) {
        for command in ["expire", "gc", "gc"] {
            self.host.admin(&format!("{command} {repos} --grace 0s")).ok();
        }
    }
}
