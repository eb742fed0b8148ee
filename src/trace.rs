//! `LFS_HOST_TRACE=1`: a line on standard error for each request and each child process.
//!
//! No line has a body, a header or a variable, which is where our own secrets travel. `clippy.toml` keeps every other file
//! from starting a process by itself.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::Path;
use std::process::{self, Child, Command, ExitStatus, Output};
use std::sync::LazyLock;
use std::{env, iter};

use jiff::Timestamp;

use crate::text::{printable, shell_word};

const HIDDEN: &str = "...";

/// A setting or an option with one of these in its name may have a user's secret as its value.
const SECRET_NAMES: [&str; 8] = ["header", "proxy", "token", "password", "secret", "credential", "command", "-pw"];

static IS_ON: LazyLock<bool> =
    LazyLock::new(|| env::var_os("LFS_HOST_TRACE").is_some_and(|value| !value.is_empty() && value != "0"));

/// `text` is called only if tracing is on.
pub fn line(text: impl FnOnce() -> String) {
    if *IS_ON {
        let program = env::args_os().next().unwrap_or_default();
        let program = Path::new(&program).file_stem().unwrap_or_default().display();
        let time = Timestamp::now().strftime("%H:%M:%S%.3f");
        // One write keeps the line whole among those of other processes.
        let _ =
            io::stderr().write_all(format!("{time} {program}[{}] {}\n", process::id(), printable(&text())).as_bytes());
    }
}

/// For a command that is about to be started.
pub fn command(command: &Command) {
    line(|| format!("run: {}", describe(command)));
}

/// The ways to start a child process.
pub trait Traced {
    fn traced_spawn(&mut self) -> io::Result<Child>;
    fn traced_output(&mut self) -> io::Result<Output>;
    fn traced_status(&mut self) -> io::Result<ExitStatus>;
}

#[allow(clippy::disallowed_methods, reason = "this is where they are traced")]
impl Traced for Command {
    fn traced_spawn(&mut self) -> io::Result<Child> {
        command(self);
        self.spawn()
    }

    fn traced_output(&mut self) -> io::Result<Output> {
        command(self);
        self.output()
    }

    fn traced_status(&mut self) -> io::Result<ExitStatus> {
        command(self);
        self.status()
    }
}

fn describe(command: &Command) -> String {
    let words = Vec::from_iter(iter::once(command.get_program()).chain(command.get_args()).map(OsStr::to_string_lossy));
    let is_git = words[0] == "git";
    let show = |(before, word): (&str, &str)| {
        // Outside git, `-c` brings a script, such as the user's own ssh command. `-H` brings a header for curl.
        let follows_secret_option = before.starts_with('-') && !before.contains('=') && is_secret_name(before);
        if follows_secret_option || before == "-H" || before == "-c" && !is_git {
            HIDDEN.to_owned()
        } else {
            shell_word(&without_secrets(word))
        }
    };
    let words = words.iter().map(|word| &**word);
    Vec::from_iter(iter::once("").chain(words.clone()).zip(words).map(show)).join(" ")
}

fn is_secret_name(name: &str) -> bool {
    SECRET_NAMES.iter().any(|part| name.to_lowercase().contains(part))
}

fn without_secrets(word: &str) -> String {
    let word =
        word.split_once("://").map_or(word.to_owned(), |(scheme, rest)| format!("{scheme}://{}", host_and_path(rest)));
    let end_of_secret_name = word.match_indices('=').map(|(end, _)| end).find(|&end| is_secret_name(&word[..end]));
    end_of_secret_name.map_or(word.clone(), |end| format!("{}={HIDDEN}", &word[..end]))
}

/// A URL may have a password or a token before its host, or in its query.
fn host_and_path(after_scheme: &str) -> String {
    match (after_scheme.split_once('?'), after_scheme.rsplit_once('@')) {
        (Some((_, query)), _) if query.contains('@') => HIDDEN.to_owned(),
        (Some((start, _)), _) => format!("{}?{HIDDEN}", host_and_path(start)),
        (None, Some((_, host))) => format!("{HIDDEN}@{host}"),
        (None, None) => after_scheme.to_owned(),
    }
}

#[test]
fn a_command_is_shown_without_what_may_be_secret() {
    for (words, shown) in [
        ("git|-c|core.a=b|rev-list|a b", "git -c 'core.a=b' rev-list 'a b'"),
        ("git|clone|https://me:S@C/RET@host/a.git?SECRET", "git clone 'https://...@host/a.git?...'"),
        (
            "git|clone|https://x-token:SECRET=1@host/a|https://host/a?b@c&SECRET",
            "git clone https://...@host/a https://...",
        ),
        ("git|-c|http.extraHeader=Authorization: SECRET|fetch", "git -c 'http.extraHeader=...' fetch"),
        ("git|clone|--config=core.sshCommand=sshpass -p SECRET", "git clone '--config=core.sshCommand=...'"),
        ("sh|-c|sshpass -p SECRET ssh|ssh|host", "sh -c ... ssh host"),
        ("git|-c|http.proxy=me:SECRET@host", "git -c 'http.proxy=...'"),
        ("curl|-H|Authorization: SECRET", "curl -H ..."),
        ("plink|-pw|SECRET|host", "plink -pw ... host"),
    ] {
        let (program, args) = words.split_once('|').unwrap();
        assert_eq!(describe(Command::new(program).args(args.split('|'))), shown);
    }
}
