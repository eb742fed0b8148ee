//! What a child runs in place of ssh.
//!
//! git-lfs first tries `git-lfs-transfer`. That fails at once, so git-lfs runs `git-lfs-authenticate`, and gets the address
//! of the bridge. Every other command goes to the user's real ssh, and so do these two if the bridge cannot help.

use std::env;
use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::bridge::{Caller, Client, Options, Target};
use super::local::Local;
use super::settings::Settings;
use super::ssh::{Program, Ssh};
use crate::object::Direction;

/// These are set for `git lfs fetch --dry-run` and `--all`.
pub const DRY_RUN_VARIABLE: &str = "LFS_SYNC_DRY_RUN";
pub const MAY_BE_GONE_VARIABLE: &str = "LFS_SYNC_MAY_BE_GONE";

pub fn run(args: &[OsString]) -> Result<ExitCode> {
    let words: Vec<String> = args.iter().map(|arg| arg.to_string_lossy().into_owned()).collect();
    let request = words.last().and_then(|command| {
        let (name, rest) =
            command.split_once(' ').filter(|(name, _)| ["git-lfs-transfer", "git-lfs-authenticate"].contains(name))?;
        let (path, operation) = rest.rsplit_once(' ')?;
        Some((name, path, Direction::parse(operation)?))
    });
    // git calls us only if it has no `core.sshCommand`, or if that is in our variables. See `Program::stand_in`.
    let local = request.and_then(|_| Local::open_plain(Path::new(".")).ok());
    let settings = local.as_ref().map_or(Settings::default(), |local| local.settings.clone());
    let mut real_ssh = Program::find(&settings).command();

    if let (Ok(mut bridge), Some(ssh)) = (Client::connect(), parse(&words, &settings)) {
        if let (Some((name, path, direction)), Some(local)) = (request, &local) {
            let may_share = words.iter().any(|word| word.starts_with("-oControlPath="));
            let target = Target { ssh, path: path.to_owned(), direction, may_share };
            if let Some(code) = ask_bridge(&mut bridge, name, target, local)? {
                return Ok(code);
            }
        } else if request.is_none() {
            real_ssh.args(bridge.post::<Vec<String>>("/share", json!(ssh)).unwrap_or_default());
        }
    }
    let status = real_ssh.args(args).status().context("cannot start ssh")?;
    Ok(ExitCode::from(status.code().unwrap_or(255) as u8))
}

/// Takes `[OPTIONS] HOST COMMAND`, without the options that git or git-lfs has added for its own purposes.
fn parse(words: &[String], settings: &Settings) -> Option<Ssh> {
    let [options @ .., host, _command] = words else { return None };
    let mut ssh = Ssh::new(settings, host.clone(), None);
    let mut options = options.iter().peekable();
    while let Some(option) = options.next() {
        match option.as_str() {
            "-p" | "-P" => ssh.port = options.next().cloned(),
            "-o" if options.next_if(|value| *value == "SendEnv=GIT_PROTOCOL").is_some() => {}
            _ if option == "-batch" || option.starts_with("-oControl") => {}
            _ => ssh.options.push(option.clone()),
        }
    }
    // The host can come from .lfsconfig, and must not pass for an option.
    Some(ssh).filter(|_| !host.starts_with('-'))
}

/// Returns `None` if the real ssh is to run.
fn ask_bridge(bridge: &mut Client, name: &str, mut target: Target, local: &Local) -> Result<Option<ExitCode>> {
    let (directory, store) = (env::current_dir()?, local.objects.directory.clone());
    let host = target.ssh.host.rsplit('@').next().unwrap_or_default();
    let protocols = local
        .settings
        .for_any_url("sshtransfer")
        .filter(|(key, _)| key == "lfs.sshtransfer" || key.contains(host) || key.contains('*'));
    let protocols: Vec<String> = protocols.map(|(_, value)| value.clone()).collect();
    // With `always` still in force, git-lfs would not go on to git-lfs-authenticate. And JSON has only UTF-8 paths.
    if protocols.last().is_some_and(|value| value == "always")
        || directory.join(&store).to_str().and(directory.to_str()).is_none()
    {
        return Ok(None);
    }
    target.ssh.context = Some((directory.clone().into(), env::vars_os().collect()));
    if name == "git-lfs-transfer" {
        return bridge.post("/connect", json!(target)).map(|()| Some(ExitCode::FAILURE));
    }
    let [is_dry_run, may_be_gone] = [DRY_RUN_VARIABLE, MAY_BE_GONE_VARIABLE].map(|name| env::var_os(name).is_some());
    let options =
        Options { is_dry_run, may_be_gone, may_postpone: local.settings.flag("lfs.cachecredentials") != Some(false) };
    let reply: Value = bridge.post("/authenticate", json!(Caller { target, directory, store, options, protocols }))?;
    Ok((!reply.is_null()).then(|| {
        println!("{reply}");
        ExitCode::SUCCESS
    }))
}
