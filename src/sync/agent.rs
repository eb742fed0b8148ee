//! The standalone transfer agent, for a repository that an earlier release has set up and `install` has not converted.
//!
//! git-lfs leaves it to such an agent to find the server and to check the locks.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Result, bail};

use super::download::Downloader;
use super::local::Local;
use super::plan::Planner;
use super::progress::Progress;
use super::remote::Remote;
use super::settings::is_true;
use super::upload::Uploader;
use super::{events, locks, scan};
use crate::object::{Direction, Object};

pub fn run() -> Result<()> {
    let local = &Local::open(Path::new("."))?;
    let on_ref = &local.current_branch()?.map(|branch| format!("refs/heads/{branch}"));
    events::serve(|name, direction| {
        let mut remote = Remote::find(&local.settings, name, direction)?;
        if local.settings.flag("lfs.ssh.automultiplex") != Some(false) {
            remote.share_login_with_sibling_processes();
        }
        let (name, planner, mut locked) = (name.to_owned(), Planner::new(".".into()), None);
        Ok(move |object, _: &_| {
            let (objects, progress, on_ref) = (&local.objects, &Progress::hidden(), on_ref.as_deref());
            let transfers = planner.plan(direction, vec![object], objects, |_| false);
            if direction == Direction::Download {
                Downloader { objects, progress, may_be_gone: false }.run(&mut remote, &transfers)?;
            } else {
                let locked = match &mut locked {
                    Some(locked) => locked,
                    unset => unset.insert(locked_objects(local, &name, &mut remote, on_ref)?),
                };
                locked.get(&object).map_or(Ok(()), |cause| bail!("{cause}"))?;
                Uploader { objects, on_ref, progress }.run(&mut remote, &transfers)?;
            }
            transfers[0].result().map(|()| objects.path(object.oid))
        })
    })
}

/// The unpushed objects that another user's lock is in the way of, each with that cause.
fn locked_objects(
    local: &Local,
    name: &str,
    remote: &mut Remote,
    on_ref: Option<&str>,
) -> Result<HashMap<Object, String>> {
    if !local.settings.for_url(&remote.endpoint.settings_url, "locksverify").is_some_and(is_true) {
        return Ok(HashMap::new());
    }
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
