//! What a child runs in place of ssh.
//!
//! git-lfs first tries `git-lfs-transfer`. That fails at once, so git-lfs runs `git-lfs-authenticate`, and gets the address
//! of the bridge. Every other command goes to the user's real ssh, and so do these two if the bridge cannot help.

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::bridge::{Caller, Client};
use super::cache;
use super::local::Local;
use super::settings::Settings;
use super::ssh::{KEEP_ALIVE, Program, Ssh};
use crate::object::Direction;
use crate::trace::Traced;

pub const FETCH_ARGS_VARIABLE: &str = "LFS_SYNC_FETCH_ARGS";
/// Is set for `git lfs filter-process`.
pub const FILTER_VARIABLE: &str = "LFS_SYNC_FILTER";
/// Is set for `git clone`, whose checkout is about to need a login too.
pub const KEEP_LOGIN_VARIABLE: &str = "LFS_SYNC_KEEP_LOGIN";

pub fn run(args: &[OsString]) -> Result<ExitCode> {
    let words: Vec<String> = args.iter().map(|arg| arg.to_string_lossy().into_owned()).collect();
    let command = words.last().and_then(|command| command.split(' ').next()).unwrap_or_default();
    let is_lfs = ["git-lfs-transfer", "git-lfs-authenticate"].contains(&command);
    // git calls us only if it has no `core.sshCommand`, or if that is in our variables. See `Program::stand_in`.
    let local = if is_lfs { Local::here().ok() } else { None };
    let settings = match &local {
        Some(local) => local.settings.clone(),
        None if is_lfs => Settings::here()?,
        None => Settings::default(),
    };
    let mut real_ssh = Program::find(&settings).command();
    if let (Ok(mut bridge), Some(ssh)) = (Client::connect(), parse(&words, &settings)) {
        if !is_lfs {
            real_ssh.args(options_for_git(&mut bridge, &ssh, command));
        }
        if let Some(local) = local
            && !settings.has_locked_certificate()
            && let Some(caller) = describe_caller(&words, ssh, &local)
        {
            if command == "git-lfs-transfer" {
                return bridge.post("/connect", caller).map(|()| ExitCode::FAILURE);
            }
            if let reply @ Value::Object(_) = bridge.post("/authenticate", caller)? {
                return Ok(writeln!(io::stdout(), "{reply}").map(|()| ExitCode::SUCCESS)?);
            }
        }
    }
    let status = real_ssh.args(args).traced_status().context("cannot start ssh")?;
    Ok(ExitCode::from(status.code().unwrap_or(255) as u8))
}

/// git and the bridge share the login of whichever comes first.
fn options_for_git(bridge: &mut Client, ssh: &Ssh, command: &str) -> Vec<String> {
    if let Ok(Some(socket)) = bridge.post::<Option<String>>("/share", json!(ssh)) {
        // It must not become the master, which would wait for our sessions to end. If the server allows no more
        // sessions, it logs in by itself, which is not worth a complaint.
        return ["-oControlMaster=no", "-oLogLevel=FATAL", &format!("-oControlPath={socket}")]
            .map(str::to_owned)
            .into();
    }
    let is_clone = command == "git-upload-pack" && env::var_os(KEEP_LOGIN_VARIABLE).is_some();
    if is_clone
        && ssh.can_have_master_in_background()
        && let Ok(options) = bridge.post::<Vec<_>>("/keep", json!(ssh))
    {
        return [options, vec![KEEP_ALIVE.to_owned()]].concat();
    }
    Vec::new()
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

/// Returns `None` if git-lfs is to do without the bridge. That includes paths that are not UTF-8, which JSON cannot hold.
fn describe_caller(words: &[String], mut ssh: Ssh, Local { settings, objects, .. }: &Local) -> Option<Value> {
    let (path, operation) = words.last()?.split_once(' ')?.1.rsplit_once(' ')?;
    let host = ssh.host.rsplit('@').next()?;
    let may_apply = |key: &str| key == "lfs.sshtransfer" || key.contains(host) || key.contains('*');
    let protocols = settings.for_any_url("sshtransfer").filter(|(key, _)| may_apply(key));
    let protocols: Vec<String> = protocols.map(|(_, value)| value.clone()).collect();
    // With `always` still in force, git-lfs would not go on to git-lfs-authenticate.
    let directory = env::current_dir().ok().filter(|_| protocols.last().is_none_or(|value| value != "always"))?;
    ssh.context = Some((directory.clone().into(), env::vars_os().collect()));
    let caller = Caller {
        ssh,
        path: path.to_owned(),
        direction: Direction::parse(operation)?,
        directory,
        store: objects.directory.clone(),
        protocols,
        may_share: words.iter().any(|word| word.starts_with("-oControlPath=")),
        may_postpone: settings.flag("lfs.cachecredentials") != Some(false),
        fetch_args: env::var(FETCH_ARGS_VARIABLE).ok(),
        is_filter: env::var_os(FILTER_VARIABLE).is_some(),
        cache: cache::Config::read(settings),
    };
    serde_json::to_value(caller).ok()
}
