//! Getting a mirror's LFS objects from wherever they are.
//!
//! A committed `.lfsconfig` may name the server that has them. But it may as well name one that is lost, as in a mirror
//! that is being restored, or one that the project has left. So the source itself is asked too, each place only for what
//! is still missing.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};

use super::records;
use super::source::{identity, local_path};
use crate::expiry::Expiry;
use crate::object::{Direction, Object, Oid};
use crate::repo::links::LinkFile;
use crate::repo::pointer;
use crate::sync::endpoint::Endpoint;
use crate::sync::local::Local;
use crate::sync::objects::StoreError;
use crate::sync::open_error::OpenError;
use crate::sync::plan::Versions;
use crate::sync::pool::MIN_BYTES_FOR_SESSIONS;
use crate::sync::progress::{Progress, tell, warn};
use crate::sync::scan;
use crate::sync::sockets::Sockets;
use crate::sync::transfer::{self, Outcome, Transfer};
use crate::text::count;
use crate::trace::Traced;

const NOTHING_DOWNLOADED: &str = "Downloaded 0 LFS objects";

/// What the places that were asked have said about objects that expired.
type Expired = BTreeMap<Oid, Expiry>;

pub fn fetch(local: &Local) -> Result<()> {
    let source = local.settings.get("remote.origin.url").unwrap_or_default().to_owned();
    let (mut expired, mut failure) = (Expired::new(), None);
    let (history, has) = (scan::everything(local)?, |object| local.objects.has(object));
    let objects = scan::each_pointer_once(&history).map(|version| version.object).filter(|&object| !has(object));
    let mut lacking = Versions::of(&history).plan(objects.collect(), has);
    if lacking.is_empty() {
        tell(NOTHING_DOWNLOADED);
    }
    for url in places(local, &source)? {
        if lacking.is_empty() {
            break;
        }
        if let Some(error) = failure.take() {
            warn(format!("{error:#}; trying {}", identity(&url)));
        }
        let mut expired_there = Expired::new();
        failure = match local_path(&url).filter(|_| url == source) {
            Some(path) => copy(local, &path, &lacking, &mut expired_there),
            None => download(local, &url, &lacking, &mut expired_there),
        }
        .err();
        // The source may still have a version that has expired elsewhere, as a fork does.
        let is_settled =
            |object: Object| local.objects.has(object) || url == source && expired_there.contains_key(&object.oid);
        lacking.retain(|transfer| !is_settled(transfer.object));
        // A transfer has only one outcome, so the next place gets new ones.
        lacking = lacking.into_iter().map(|old| Transfer::new(old.object, old.path, old.base)).collect();
        expired.extend(expired_there);
    }
    records::update(&local.objects, &expired)?;
    lacking.retain(|transfer| !expired.contains_key(&transfer.object.oid));
    if lacking.is_empty() {
        return Ok(());
    }
    Err(failure.unwrap_or_else(|| anyhow!("{} could not be downloaded", count(lacking.len(), "LFS object"))))
}

/// The source and the LFS URLs to ask, in order.
fn places(local: &Local, source: &str) -> Result<Vec<String>> {
    if let Some(url) = local.settings.get("lfs.url").or(local.settings.get("remote.origin.lfsurl")) {
        return Ok(vec![url.to_owned()]);
    }
    let refs = local.git.refs()?;
    // Asking a directory costs nothing. But a server without LFS may ask for a password before it says no.
    let mut places = if local_path(source).is_some() { vec![source.to_owned()] } else { Vec::new() };
    places.extend(local.git.urls_at(LinkFile::LfsConfig, &["HEAD"])?);
    places.push(source.to_owned());
    let tips: Vec<&str> = refs.iter().map(|found| found.id.as_str()).collect();
    places.extend(local.git.urls_at(LinkFile::LfsConfig, &tips)?);
    let mut seen = HashSet::new();
    places.retain(|url| seen.insert(url.clone()));
    Ok(places)
}

fn copy(local: &Local, source: &Path, transfers: &[Transfer], expired: &mut Expired) -> Result<()> {
    ensure!(source.is_dir(), "{} has no LFS objects", source.display());
    let source = Local::open_self_contained(source)?.objects;
    let is_in_s3 = source.directory.join("host/location").exists();
    ensure!(
        !is_in_s3,
        "the source keeps its LFS objects in S3, so give its SSH address, or use 'git-lfs-host repo fork'"
    );
    let records = records::read_with_purges(&source, transfers.iter().map(|transfer| transfer.object))?;
    let (progress, transfers) = (Progress::new(Direction::Download, false), Vec::from_iter(transfers));
    let copy = |Transfer { object, counted, .. }: &Transfer| -> Result<(), StoreError> {
        let mut incoming = local.objects.begin(*object)?;
        incoming.restart()?;
        local.objects.finish(*object, incoming, &mut progress.track(File::open(source.path(object.oid))?, counted, 0))
    };
    progress.during(&transfers, || {
        for &transfer @ Transfer { object, .. } in &transfers {
            match (source.has(*object).then(|| copy(transfer)), records.get(&object.oid)) {
                (Some(Ok(())), _) => transfer.finish(Outcome::Transferred),
                (Some(Err(error)), _) => transfer.fail(error),
                (None, None) => transfer.fail("the source lacks it"),
                (None, Some(record)) => {
                    expired.insert(object.oid, record.clone());
                    transfer.finish(Outcome::NotNeeded);
                }
            }
        }
    });
    let copied = transfers.iter().filter(|transfer| transfer.outcome() == Some(&Outcome::Transferred)).count();
    report(&transfers, "copied", format!("Copied {}", count(copied, "LFS object")))
}

/// Names each object that failed or was skipped, and then gives the summary.
fn report(transfers: &[&Transfer], verb: &str, summary: String) -> Result<()> {
    let mut failed = 0;
    for transfer @ Transfer { object, path, .. } in transfers {
        let Err(cause) = transfer.result() else { continue };
        let is_skipped = matches!(transfer.outcome(), Some(Outcome::Skipped(_)));
        warn(format!("{}{path} ({}): {cause}", if is_skipped { "skipped " } else { "" }, object.oid));
        failed += usize::from(!is_skipped);
    }
    tell(summary);
    ensure!(failed == 0, "{} could not be {verb}", count(failed, "LFS object"));
    Ok(())
}

fn download(local: &Local, url: &str, transfers: &[Transfer], expired: &mut Expired) -> Result<()> {
    let is_source = local.settings.get("remote.origin.url") == Some(url);
    let mut settings = local.settings.clone();
    if !is_source {
        settings.set("lfs.url", url);
    }
    let endpoint = Endpoint::find(&settings, "origin", Direction::Download)?;
    let sockets = Sockets::new();
    let connected = endpoint.remote(&settings, Direction::Download, false).and_then(|mut remote| {
        let may_need_pool = transfer::total_size(transfers) >= MIN_BYTES_FOR_SESSIONS;
        if may_need_pool && settings.may_share_login() && remote.ssh.needs_master() {
            sockets.share(&mut remote.ssh, "no");
        }
        remote.connected()
    });
    if let Err(error @ OpenError::NotPureSsh(_)) = connected {
        warn(format!("origin {error}; running git-lfs"));
        // git-lfs reads .lfsconfig itself, so it must be told to go elsewhere.
        let needs_url = !is_source || local.git.head_names_lfs_server();
        let lfs_url = if is_source && endpoint.ssh.is_none() { &endpoint.settings_url } else { url };
        let git_lfs = || {
            let mut command =
                local.command(["-c".to_owned(), format!("lfs.url={lfs_url}")].iter().filter(|_| needs_url));
            command.args(["-c", &format!("lfs.{}.standalonetransferagent=", endpoint.settings_url), "lfs"]);
            command
        };
        return download_with_git_lfs(local, &git_lfs, transfers, expired);
    }
    let mut remote = connected.map_err(|error| anyhow!("{} {error}", identity(url)))?;
    let transfers = Vec::from_iter(transfers);
    remote.transfer(&transfers, &local.objects, None, true);
    expired.extend(transfers.iter().filter_map(|transfer| Some((transfer.object.oid, transfer.expiry.get()?.clone()))));
    report(&transfers, "downloaded", remote.progress.summary().unwrap_or(NOTHING_DOWNLOADED.to_owned()))
}

fn download_with_git_lfs(
    local: &Local,
    git_lfs: &dyn Fn() -> Command,
    transfers: &[Transfer],
    expired: &mut Expired,
) -> Result<()> {
    let mut by_oid: HashMap<Oid, Vec<Object>> = HashMap::new();
    transfers.iter().for_each(|transfer| by_oid.entry(transfer.object.oid).or_default().push(transfer.object));
    // Its progress goes where ours does, which leaves standard output to whoever has called us.
    let started =
        git_lfs().args(["fetch", "--all", "origin"]).stdout(io::stderr()).stderr(Stdio::piped()).traced_spawn();
    let (mut child, mut has_panicked) = (started.context("cannot start git")?, false);
    for line in BufReader::new(child.stderr.take().expect("it is piped")).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        // git-lfs shows the error of an object as `[OID] MESSAGE: [STATUS] MESSAGE`.
        let oid = line.strip_prefix('[').and_then(|rest| Oid::parse(rest.split(']').next()?).ok());
        if let Some(objects) = oid.filter(|_| line.contains(": [410] ")).and_then(|oid| by_oid.get(&oid)) {
            expired.insert(objects[0].oid, Expiry::from_message(objects[0], &line));
        }
        has_panicked |= line.starts_with("panic: ");
        tell(line);
    }
    let status = child.wait()?;

    // git-lfs asks once for each oid, with the size of the first pointer that it meets, which may be a wrong one. And an
    // absurd size makes it panic before it has fetched anything. It can still be asked for one object at a time.
    for object in by_oid.values().filter(|objects| has_panicked || objects.len() > 1).flatten() {
        if !local.objects.path(object.oid).exists() {
            let mut smudge = git_lfs();
            smudge.arg("smudge").env_remove("GIT_LFS_SKIP_SMUDGE").stdin(Stdio::piped()).stdout(Stdio::null());
            let mut child = smudge.traced_spawn().context("cannot start git")?;
            child.stdin.take().expect("it is piped").write_all(pointer::text(*object).as_bytes())?;
            child.wait()?;
        }
    }
    ensure!(status.success(), "git-lfs failed with {status}");
    Ok(())
}
