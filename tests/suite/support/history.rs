//! Putting commits and pointers into the repository, and making its objects old.

use super::{Host, Run, oid, write};

pub fn pointer(bytes: &[u8]) -> String {
    format!("version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize {}\n", oid(bytes), bytes.len())
}

/// Input for `git fast-import`: one commit for each list of files.
pub fn history(branch: &str, commits: impl IntoIterator<Item = Vec<(String, String)>>) -> String {
    let mut stream = String::new();
    for files in commits {
        stream += &format!("commit refs/heads/{branch}\ncommitter a <a@example.com> 0 +0000\ndata 0\n");
        stream.extend(files.iter().map(|(path, text)| format!("M 644 inline {path}\ndata {}\n{text}\n", text.len())));
    }
    stream
}

impl Host {
    pub fn import(&self, repo: &std::path::Path, stream: &str) {
        write(self.scratch("import"), stream);
        let input = std::fs::File::open(self.scratch("import")).unwrap();
        self.command("git").arg("-C").arg(repo).args(["fast-import", "--quiet"]).stdin(input).ok();
    }

    /// Makes a branch of one commit, in which `N.bin` points to the Nth of these objects.
    pub fn point_to(&self, branch: &str, objects: &[&[u8]]) {
        let files = objects.iter().enumerate().map(|(n, bytes)| (format!("{n}.bin"), pointer(bytes))).collect();
        self.import(&self.repo, &history(branch, [files]));
    }

    pub fn age_objects(&self) {
        self.sh("find repos/game.git/lfs/objects -type f -exec touch -d '30 days ago' {} +").ok();
    }

    /// What a command says about the one repository, as JSON.
    #[track_caller]
    pub fn report(&self, words: &str) -> serde_json::Value {
        self.admin(&format!("{words} game --json")).ok().json()[0].clone()
    }
}
