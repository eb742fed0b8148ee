//! The standalone transfer agent, for a repository that an earlier release has set up and `install` has not converted.
//!
//! git-lfs leaves it to such an agent to find the server and to check the locks.

use std::collections::HashMap;
use std::env;
use std::path::PathBuf;

use anyhow::{Result, bail};

use super::endpoint::Endpoint;
use super::local::Local;
use super::plan::Planner;
use super::remote::Remote;
use super::settings::is_true;
use super::{events, locks, scan};
use crate::object::{Direction, Object};
use crate::protocol::Request;
use crate::protocol::request::LockFilter;

/// The unpushed objects that another user's lock is in the way of, each with that cause.
type Causes = HashMap<Object, String>;

pub fn run() -> Result<()> {
    let local = &Local::here()?.with_lfsconfig()?;
    let on_ref = local.current_branch()?.map(|branch| format!("refs/heads/{branch}"));
    let on_ref = on_ref.as_deref();
    events::serve(|name, direction| {
        let endpoint = Endpoint::find(&local.settings, name, direction)?;
        let mut remote = endpoint.remote(&local.settings, direction, true)?;
        // git-lfs starts eight agents.
        remote.ssh.max_sessions = Some("1".to_owned());
        if local.settings.may_share_login() {
            share_login_with_other_agents(&mut remote);
        }
        let verifies_locks = local.settings.for_url(&endpoint.settings_url, "locksverify").is_some_and(is_true);
        let (name, planner, mut locked) = (name.to_owned(), Planner::new(".".into()), None);
        Ok(move |object, _: &_| {
            if verifies_locks && direction == Direction::Upload && locked.is_none() {
                locked = Some(locked_objects(local, &name, &mut remote, on_ref)?);
            }
            if let Some(cause) = locked.as_ref().and_then(|locked| locked.get(&object)) {
                bail!("{cause}");
            }
            let transfer = &planner.plan(direction, vec![object], &local.objects, |_| false)[0];
            remote.transfer(&[transfer], &local.objects, on_ref, false);
            transfer.result().map(|_| local.objects.path(object.oid))
        })
    })
}

/// git-lfs starts several agents. Both of these directories are private to the user.
fn share_login_with_other_agents(remote: &mut Remote) {
    let candidates = [env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from), env::home_dir().map(|home| home.join(".ssh"))];
    #[cfg(unix)]
    if let Some(directory) = candidates.into_iter().flatten().find(|directory| directory.is_dir()) {
        let name = format!("lfs-sync-{}-{}", std::os::unix::process::parent_id(), remote.ssh.login_id());
        remote.ssh.share_through(directory.join(name), "3");
    }
}

fn locked_objects(local: &Local, name: &str, remote: &mut Remote, on_ref: Option<&str>) -> Result<Causes> {
    let (mut owners, mut cursor) = (HashMap::new(), None);
    loop {
        let filter = LockFilter { refname: on_ref.map(str::to_owned), cursor: cursor.clone(), ..LockFilter::default() };
        let (page, next) = locks::ask(remote, &Request::ListLocks(filter))??;
        owners.extend(page.into_iter().filter(|lock| lock.whose != "ours").map(|lock| (lock.path, lock.owner)));
        if next.is_none() || next == cursor {
            break;
        }
        cursor = next;
    }
    let unpushed = scan::sample(local, &["--all", "--not", &format!("--remotes={name}")])?;
    let cause = |path: &str| Some(format!("'{path}' is locked by {}", owners.get(path)?["name"].as_str()?));
    Ok(unpushed.iter().filter_map(|version| Some((version.object, cause(&version.path)?))).collect())
}
