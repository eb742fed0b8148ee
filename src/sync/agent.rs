//! The standalone transfer agent, for a repository that an earlier release has set up and `install` has not converted.
//!
//! git-lfs leaves it to such an agent to find the server and to check the locks.

use std::collections::HashMap;
use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use xxhash_rust::xxh3::xxh3_64;

use super::download::Downloader;
use super::endpoint::Endpoint;
use super::local::Local;
use super::plan::Planner;
use super::remote::Remote;
use super::settings::is_true;
use super::upload::Uploader;
use super::{events, locks, scan};
use crate::object::{Direction, Object};

pub fn run() -> Result<()> {
    let local = &Local::open(Path::new("."))?;
    let on_ref = &local.current_branch()?.map(|branch| format!("refs/heads/{branch}"));
    events::serve(|name, direction| {
        let endpoint = Endpoint::find(&local.settings, name, direction)?;
        let mut remote = endpoint.remote(&local.settings, direction, true)?;
        if local.settings.flag("lfs.ssh.automultiplex") != Some(false) {
            share_login_with_other_agents(&mut remote);
        }
        let verifies_locks = local.settings.for_url(&endpoint.settings_url, "locksverify").is_some_and(is_true);
        let (name, planner, mut locked) =
            (name.to_owned(), Planner::new(".".into()), (!verifies_locks).then(HashMap::new));
        Ok(move |object, _: &_| {
            let (objects, progress, on_ref) = (&local.objects, &remote.progress.clone(), on_ref.as_deref());
            let transfer = &planner.plan(direction, vec![object], objects, |_| false)[0];
            if direction == Direction::Download {
                Downloader { objects, on_ref, progress, may_be_gone: false }.run(&mut remote, &[transfer])?;
            } else {
                let locked = match &mut locked {
                    Some(locked) => locked,
                    unset => unset.insert(locked_objects(local, &name, &mut remote, on_ref)?),
                };
                locked.get(&object).map_or(Ok(()), |cause| bail!("{cause}"))?;
                Uploader { objects, on_ref, progress }.run(&mut remote, &[transfer])?;
            }
            transfer.result().map(|()| objects.path(object.oid))
        })
    })
}

/// git-lfs starts several agents. Both of these directories are private to the user.
fn share_login_with_other_agents(remote: &mut Remote) {
    let candidates = [env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from), env::home_dir().map(|home| home.join(".ssh"))];
    #[cfg(unix)]
    if let Some(directory) = candidates.into_iter().flatten().find(|directory| directory.is_dir()) {
        let identity = format!("{} {} {:?}", std::os::unix::process::parent_id(), remote.ssh.host, remote.ssh.port);
        remote.ssh.share_through(directory.join(format!("lfs-sync-{:x}", xxh3_64(identity.as_bytes()))), "3");
    }
}

/// The unpushed objects that another user's lock is in the way of, each with that cause.
fn locked_objects(
    local: &Local,
    name: &str,
    remote: &mut Remote,
    on_ref: Option<&str>,
) -> Result<HashMap<Object, String>> {
    let (mut owners, mut cursor) = (HashMap::new(), None);
    loop {
        let (page, next) = locks::ask(remote, "list-lock", &[("refname", on_ref), ("cursor", cursor.as_deref())])??;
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
