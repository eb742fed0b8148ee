//! Running git, and checking that its answer is complete.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};

use super::id::CommitId;
use crate::trace::Traced;

/// What git says on stderr that casts no doubt on its answer.
const HARMLESS: [&str; 3] = ["uses promisor remotes", "is deprecated", "hint:"];

/// Runs git in one repository. The other files of this directory add the questions that it can answer.
pub struct Git {
    directory: PathBuf,
    setting: Setting,
    options: &'static [&'static str],
}

/// Whose environment git runs in.
#[derive(Clone, Copy, PartialEq)]
pub enum Setting {
    /// A clean one, on the server's git directory.
    Server,
    /// That of the server's hook that we run in, which shows git the objects of the push.
    Hook,
    /// The user's, anywhere in their own repository.
    Client,
}

impl Git {
    pub fn new(directory: PathBuf, setting: Setting) -> Self {
        Self { directory, setting, options: &[] }
    }

    /// By default git keeps whole packs mapped, and 96 MiB of delta bases. Work that goes through a pack in its order
    /// is about as fast with much less.
    pub fn with_little_memory(self) -> Self {
        let options = &[
            "-c",
            "core.packedGitLimit=24m",
            "-c",
            "core.packedGitWindowSize=1m",
            "-c",
            "core.deltaBaseCacheLimit=16m",
        ];
        Self { options, ..self }
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut git = if self.setting == Setting::Server { plain_git() } else { Command::new("git") };
        #[cfg(server)]
        if self.setting == Setting::Server {
            crate::sys::run_as_owner_if_root(&mut git, &self.directory);
        }
        // Whoever can push could hide commits behind replacements, and a push ignores them anyway.
        git.arg("--no-replace-objects").args(self.options);
        if self.setting != Setting::Client {
            git.arg("--git-dir").arg(&self.directory).env("GIT_NO_LAZY_FETCH", "1").env("GIT_GRAFT_FILE", "");
        } else {
            name_if_bare(&mut git, &self.directory);
        }
        git.args(args).current_dir(&self.directory).env("GIT_FLUSH", "0").env("LC_ALL", "C");
        git
    }

    /// Feeds git `input` and hands its output to `consume`, which must read it all.
    pub fn stream<T>(
        &self,
        args: &[&str],
        input: impl AsRef<[u8]>,
        consume: impl FnOnce(&mut dyn BufRead) -> Result<T>,
    ) -> Result<T> {
        let (mut command, input) = (self.command(args), input.as_ref());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut git = command.traced_spawn().context("cannot start git")?;
        let mut stdin = git.stdin.take().expect("it is piped");
        let stdout = git.stdout.take().expect("it is piped");
        let mut stderr = git.stderr.take().expect("it is piped");
        let mut warnings = Vec::new();
        let outcome = thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            scope.spawn(|| stderr.read_to_end(&mut warnings));
            consume(&mut BufReader::with_capacity(64 << 10, stdout))
        });
        let status = git.wait()?;
        // git skips a pack that it cannot read with no more than a warning, and gc must not trust the rest. A hook and a
        // client may have tracing variables, so there only a failure counts.
        let warnings_count = self.setting == Setting::Server || !status.success();
        if warnings_count && let Some(first) = serious_lines(&warnings).first() {
            bail!("git {} failed: {first}", name(args));
        }
        let value = outcome?;
        ensure!(status.success(), "git {} failed with {status}", name(args));
        Ok(value)
    }

    pub fn output(&self, args: &[&str], input: &str) -> Result<String> {
        self.stream(args, input, |output| Ok(std::io::read_to_string(output)?))
    }

    /// Collects what `parse` makes of each line as it arrives. Bytes that are not UTF-8 are replaced.
    pub(super) fn parse_lines<T, C: FromIterator<T>>(
        &self,
        args: &[&str],
        input: impl AsRef<[u8]>,
        mut parse: impl FnMut(&str) -> Result<T>,
    ) -> Result<C> {
        self.stream(args, input, |output| {
            output.split(b'\n').map(|line| parse(&String::from_utf8_lossy(&line?))).collect()
        })
    }

    /// For output with names in it, which git does not force to be UTF-8.
    pub fn lossy_output(&self, args: &[&str]) -> Result<String> {
        let mut bytes = Vec::new();
        self.stream(args, "", |output| Ok(output.read_to_end(&mut bytes)?))?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// For a caller that can use an incomplete answer. Returns the output and git's warnings.
    pub fn output_and_warnings(&self, args: &[&str]) -> Result<(Vec<u8>, Vec<String>)> {
        let output = self.command(args).stdin(Stdio::null()).traced_output().context("cannot start git")?;
        let warnings = serious_lines(&output.stderr);
        ensure!(output.status.success(), "git {} failed: {}", name(args), warnings.join("; "));
        Ok((output.stdout, warnings))
    }

    /// For a question that git answers with the exit code 1 for no.
    pub fn ask(&self, args: &[&str]) -> Result<Option<String>> {
        let output = self.command(args).stdin(Stdio::null()).traced_output().context("cannot start git")?;
        let answered = matches!(output.status.code(), Some(0 | 1));
        ensure!(answered, "git {} failed: {}", name(args), String::from_utf8_lossy(&output.stderr).trim());
        Ok(output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned()))
    }

    pub fn commit(&self, revision: &str) -> Result<Option<CommitId>> {
        let id = self.ask(&["rev-parse", "--quiet", "--verify", &format!("{revision}^{{commit}}")])?;
        id.as_deref().map(CommitId::parse).transpose()
    }

    /// Is false if `commit` is not here.
    pub fn is_ancestor(&self, ancestor: &str, commit: &str) -> Result<bool> {
        let Some(commit) = self.commit(commit)? else { return Ok(false) };
        Ok(self.ask(&["merge-base", "--is-ancestor", ancestor, &commit])?.is_some())
    }
}

/// With `safe.bareRepository=explicit`, git does not use a bare repository just because it starts there. That guards the
/// current directory, so it still holds for `.`, but not for a directory that the user has named.
pub fn name_if_bare(git: &mut Command, directory: &Path) {
    let is_bare =
        directory.join("HEAD").is_file() && directory.join("objects").is_dir() && !directory.join(".git").exists();
    if directory != Path::new(".") && is_bare {
        git.env("GIT_DIR", std::path::absolute(directory).unwrap_or_else(|_| directory.to_owned()));
    }
}

fn serious_lines(stderr: &[u8]) -> Vec<String> {
    let is_harmless = |line: &str| HARMLESS.iter().any(|words| line.contains(words));
    String::from_utf8_lossy(stderr).lines().filter(|line| !is_harmless(line)).map(str::to_owned).collect()
}

/// The subcommand among the arguments.
fn name<'a>(args: &[&'a str]) -> &'a str {
    args.iter().find(|arg| !arg.starts_with('-') && !arg.contains('=')).unwrap_or(&"")
}

/// git without the variables that would point it at another repository, or make it print traces.
fn plain_git() -> Command {
    let mut git = Command::new("git");
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("GIT_") && !name.starts_with("GIT_CONFIG")) {
            git.env_remove(name);
        }
    }
    // git 3.0 would give a new repository a reftable, which an older git cannot read.
    git.env("GIT_DEFAULT_REF_FORMAT", "files");
    git
}

/// Makes a bare repository. Its default branch is `main` unless git's configuration names another.
pub fn init_bare(dir: &Path, options: &[&str]) -> Result<()> {
    let named = plain_git().args(["config", "init.defaultBranch"]).stdout(Stdio::null()).traced_status();
    let mut init = plain_git();
    init.args(["init", "--quiet", "--bare"]).args(options);
    if !named.context("cannot start git")?.success() {
        init.arg("--initial-branch=main");
    }
    let output = init.arg(dir).traced_output()?;
    ensure!(output.status.success(), "git init failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// Makes an independent bare copy of a repository, with all its refs and only what they lead to. Hidden refs stay hidden.
#[cfg(server)]
pub fn copy_bare(source: &Path, target: &Path) -> Result<()> {
    let mut git = plain_git();
    crate::sys::run_as_owner_if_root(&mut git, source);
    // A local clone would link all of git's objects, and a client can fetch any of those by its id.
    git.args(["clone", "--quiet", "--mirror", "--origin=origin", "--no-local"]);
    git.arg("--upload-pack=git -c transfer.hideRefs=!refs upload-pack").args([source, target]);
    let output = git.current_dir(source).traced_output().context("cannot start git")?;
    ensure!(output.status.success(), "git clone failed: {}", String::from_utf8_lossy(&output.stderr).trim());

    let [source, target] = [source, target].map(|directory| Git::new(directory.to_owned(), Setting::Server));
    let keys = r"^(transfer|uploadpack|receive)\.hiderefs$";
    let hidden = source.ask(&["config", "--local", "--includes", "--get-regexp", keys])?.unwrap_or_default();
    for (key, value) in hidden.lines().filter_map(|line| line.split_once(' ')) {
        target.output(&["config", "--add", key, value], "")?;
    }
    target.output(&["config", "--remove-section", "remote.origin"], "").map(drop)
}
