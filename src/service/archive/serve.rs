//! One request for an archive, and its second pass.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail};
use flate2::Compression;
use flate2::write::GzEncoder;
use rawzip::ZipArchiveWriter;

use super::formats::{self, Entry, Replacement};
use super::plan::Plan;
use super::request::Request;
use super::upload_archive::{self, ChosenBy};
use crate::object::Object;
use crate::protocol::verify;
use crate::repo::links::LinkFile;
use crate::service::push::Links;
use crate::service::session::Session;
use crate::store::Store;
use crate::text::{quoted, quoted_bytes};
use crate::upkeep::Repository;

type AddEntry<'a> = &'a mut dyn FnMut(&mut Entry<'_, '_>, Option<Replacement<'_>>) -> Result<()>;

impl Session {
    /// Writes the archive that these arguments of `git archive` ask for. `messages` gets the lines for the client's stderr.
    pub fn archive(&self, arguments: &[OsString], out: &mut dyn Write, messages: &mut Vec<u8>) -> Result<()> {
        let request = Request::parse(arguments)?;
        let pass_on = |archive: &mut dyn Read| Ok(io::copy(archive, out).map(drop)?);
        if request.list || request.tree.is_none() {
            return upload_archive::run(&self.repo, arguments, ChosenBy::Client, messages, pass_on);
        }
        let mut plan = Plan::read(&self.repo, &request)?;
        let mut options = Vec::from_iter(request.verbose.then(|| "--verbose".to_owned()));
        if plan.files.is_empty() {
            options.push(format!("--format={}", request.format));
            options.extend(request.level.map(|level| format!("-{level}")));
            let arguments = request.for_git(&plan.revision, &options);
            return upload_archive::run(&self.repo, &arguments, ChosenBy::Server, messages, pass_on);
        }

        let own = Repository::new(&self.config, &self.caller.root, self.repo.clone(), self.user());
        let links = Links { repository: &own, git: &self.repo.git(), caller: &self.caller };
        let lenders = links.named_in(LinkFile::LfsConfig, &[&plan.revision])?;
        let mut stores = vec![self.store()?];
        stores.extend(lenders.iter().map(Repository::store).collect::<Result<Vec<_>>>()?);
        plan.locate(&stores, messages)?;

        options.push("--format=tar".to_owned());
        let arguments = request.for_git(&plan.revision, &options);
        write_format(&request, out, &mut |add| {
            let convert = |tar: &mut dyn Read| replace_pointers(tar, &request, &plan, &stores, add);
            upload_archive::run(&self.repo, &arguments, ChosenBy::Server, messages, convert)
        })
    }
}

/// The archive gets its end only if `add_entries` succeeds.
fn write_format(
    request: &Request,
    out: &mut dyn Write,
    add_entries: &mut dyn FnMut(AddEntry<'_>) -> Result<()>,
) -> Result<()> {
    let level = match request.level {
        Some(level @ 10..) => bail!("the level of compression must be from -0 to -9, not -{level}"),
        level => level.map_or(Compression::default(), Compression::new),
    };
    let mut write_tar = |out: &mut dyn Write| {
        add_entries(&mut |entry, replacement| formats::add_to_tar(out, entry, replacement))?;
        anyhow::Ok(formats::end_tar(out)?)
    };
    match request.format.as_str() {
        "tar" => write_tar(out)?,
        "tgz" | "tar.gz" => {
            let mut gzip = GzEncoder::new(out, level);
            write_tar(&mut gzip)?;
            gzip.finish()?;
        }
        "zip" => {
            let mut zip = ZipArchiveWriter::new(out);
            add_entries(&mut |entry, replacement| formats::add_to_zip(&mut zip, level, entry, replacement))?;
            zip.finish()?;
        }
        other => bail!("an archive with LFS files can be a tar, tar.gz, tgz or zip, not {}", quoted(other)),
    }
    Ok(())
}

fn replace_pointers(
    tar: &mut dyn Read,
    request: &Request,
    plan: &Plan,
    stores: &[&Store],
    add: AddEntry<'_>,
) -> Result<()> {
    for entry in tar::Archive::new(tar).entries()? {
        let mut entry = entry?;
        let name = entry.path_bytes().into_owned();
        let path = name.strip_prefix(request.prefix.as_bytes()).filter(|_| entry.header().entry_type().is_file());
        let Some((path, file)) = path.and_then(|path| plan.files.get_key_value(path)) else {
            add(&mut entry, None)?;
            continue;
        };
        let write = |out: &mut dyn Write| copy_checked(stores[file.store], file.object, out);
        add(&mut entry, Some(Replacement { size: file.object.size, write: &write }))
            .with_context(|| format!("the archive breaks off at {}", quoted_bytes(path)))?;
    }
    Ok(())
}

/// The last block waits for the check of the hash. So a corrupt object leaves an archive that no program takes for whole.
fn copy_checked(store: &Store, object: Object, out: &mut dyn Write) -> Result<()> {
    if object.size == 0 {
        return Ok(());
    }
    let mut content = store.objects().get(object.oid, 0)?.context("its LFS object has just been removed")?;
    let (mut position, mut last_block) = (0, Vec::new());
    verify::copy(object, &mut content.reader, &mut |block| {
        position += block.len() as u64;
        let destination: &mut dyn Write = if position < object.size { out } else { &mut last_block };
        anyhow::Ok(destination.write_all(block)?)
    })?;
    Ok(out.write_all(&last_block)?)
}
