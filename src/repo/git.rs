//! Running git, and checking that its answer is complete.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail, ensure};

use super::git_dir::Repo;
use crate::sys;

/// What git says on stderr that casts no doubt on its answer.
const HARMLESS: [&str; 3] = ["uses promisor remotes", "is deprecated", "hint:"];

pub struct Git<'a> {
    repo: &'a Repo,
    in_hook: bool,
}

impl Repo {
    pub fn git(&self) -> Git<'_> {
        Git { repo: self, in_hook: false }
    }

    /// git with the environment of the hook that we run in, which shows it the objects of the push.
    pub fn git_in_hook(&self) -> Git<'_> {
        Git { repo: self, in_hook: true }
    }
}

impl Git<'_> {
    fn command(&self, args: &[&str]) -> Command {
        let mut git = if self.in_hook { Command::new("git") } else { plain_git() };
        // A repository's configuration can name programs, so root acts as the repository's owner.
        if !self.in_hook
            && sys::is_root()
            && let Ok(owner) = fs::metadata(&self.repo.dir)
            && owner.uid() != 0
        {
            git.uid(owner.uid()).gid(owner.gid()).env_remove("XDG_CONFIG_HOME");
            git.env("HOME", sys::home_of(owner.uid()).unwrap_or("/nonexistent".into()));
        }
        // Whoever can push could hide commits behind replacements.
        git.arg("--no-replace-objects").arg("--git-dir").arg(&self.repo.dir).args(args);
        git.current_dir(&self.repo.dir).env("GIT_NO_LAZY_FETCH", "1").env("GIT_FLUSH", "0").env("LC_ALL", "C");
        git
    }

    /// Feeds git `input` and hands its output to `consume`, which must read it all.
    pub fn stream<T>(
        &self,
        args: &[&str],
        input: &str,
        consume: impl FnOnce(&mut dyn BufRead) -> Result<T>,
    ) -> Result<T> {
        let mut git = self.command(args);
        let mut git = git
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .context("cannot start git")?;
        let (Some(mut stdin), Some(stdout), Some(mut stderr)) =
            (git.stdin.take(), git.stdout.take(), git.stderr.take())
        else {
            unreachable!("all three are piped")
        };
        let mut warnings = Vec::new();
        let outcome = thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input.as_bytes()));
            scope.spawn(|| stderr.read_to_end(&mut warnings));
            consume(&mut BufReader::with_capacity(64 << 10, stdout))
        });
        let status = git.wait()?;
        // git skips a pack that it cannot read with no more than a warning, and gc must not trust the rest. A hook has
        // the pusher's tracing variables, so there only a failure counts.
        let warnings_count = !self.in_hook || !status.success();
        let is_harmless = |line: &str| HARMLESS.iter().any(|words| line.contains(words));
        if warnings_count
            && let Some(first) = String::from_utf8_lossy(&warnings).lines().find(|line| !is_harmless(line))
        {
            bail!("git {} failed: {first}", args[0]);
        }
        let value = outcome?;
        ensure!(status.success(), "git {} failed with {status}", args[0]);
        Ok(value)
    }

    pub fn output(&self, args: &[&str], input: &str) -> Result<String> {
        self.stream(args, input, |output| Ok(std::io::read_to_string(output)?))
    }

    /// For a question that git answers with the exit code 1 for no.
    pub fn ask(&self, args: &[&str]) -> Result<Option<String>> {
        let output = self.command(args).stdin(Stdio::null()).output().context("cannot start git")?;
        let answered = matches!(output.status.code(), Some(0 | 1));
        ensure!(answered, "git {} failed: {}", args[0], String::from_utf8_lossy(&output.stderr).trim());
        Ok(output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned()))
    }

    /// The commit that `have` lacks, if it lacks the last one that changed `path` on `on_ref`.
    pub fn commit_needed(&self, on_ref: &str, path: &str, ignore_case: bool, have: &str) -> Result<Option<String>> {
        let commit = |name: &str| self.ask(&["rev-parse", "--quiet", "--verify", &format!("{name}^{{commit}}")]);
        let Some(tip) = commit(on_ref)? else { return Ok(None) };
        let pathspec = format!(":(top,literal{}){path}", if ignore_case { ",icase" } else { "" });
        let Some(last) = self.ask(&["rev-list", "-1", &tip, "--", &pathspec])?.filter(|last| !last.is_empty()) else {
            return Ok(None);
        };
        let holds_it = match commit(have)? {
            Some(have) => self.ask(&["merge-base", "--is-ancestor", &last, &have])?.is_some(),
            None => false,
        };
        Ok((!holds_it).then_some(last))
    }
}

/// git without the variables that would point it at another repository, or make it print traces.
fn plain_git() -> Command {
    let mut git = Command::new("git");
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("GIT_") && !name.starts_with("GIT_CONFIG")) {
            git.env_remove(name);
        }
    }
    git
}

/// Makes a bare repository. Its default branch is `main` unless git's configuration names another.
pub fn init_bare(dir: &Path) -> Result<()> {
    let named = plain_git().args(["config", "init.defaultBranch"]).stdout(Stdio::null()).status();
    let mut init = plain_git();
    init.args(["init", "--quiet", "--bare"]);
    if !named.context("cannot start git")?.success() {
        init.arg("--initial-branch=main");
    }
    let output = init.arg(dir).output()?;
    ensure!(output.status.success(), "git init failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
