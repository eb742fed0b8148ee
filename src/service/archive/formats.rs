//! Writing the entries of git's tar as a tar or as a zip.

use std::io::{self, Read, Write};

use anyhow::Result;
use flate2::Compression;
use flate2::write::DeflateEncoder;
use rawzip::path::{EntryPath, ZipFilePath};
use rawzip::time::UtcDateTime;
use rawzip::{CompressionMethod, ZipArchiveWriter};
use tar::EntryType;

const TAR_BLOCK: u64 = 512;

/// One entry of git's tar.
pub type Entry<'a, 'r> = tar::Entry<'a, &'r mut dyn Read>;

/// What an entry gets in place of its own content.
pub struct Replacement<'a> {
    pub size: u64,
    pub write: &'a dyn Fn(&mut dyn Write) -> Result<()>,
}

fn write_content(entry: &mut Entry<'_, '_>, replacement: Option<Replacement<'_>>, out: &mut dyn Write) -> Result<()> {
    match replacement {
        Some(replacement) => (replacement.write)(out),
        None => Ok(io::copy(entry, out).map(drop)?),
    }
}

/// `tar::Builder` would end the archive properly even after a failure, so this writes the blocks itself.
pub fn add_to_tar(out: &mut dyn Write, entry: &mut Entry<'_, '_>, replacement: Option<Replacement<'_>>) -> Result<()> {
    let mut header = entry.header().clone();
    // git puts a long path into an extended header. The global one, with the commit's id, is an entry of its own.
    if header.entry_type() != EntryType::XGlobalHeader
        && let Some(extensions) = entry.pax_extensions()?
    {
        let pairs = extensions.map(|extension| {
            let extension = extension?;
            Ok((extension.key()?, extension.value_bytes()))
        });
        let mut extended = tar::Builder::new(Vec::new());
        extended.append_pax_extensions(pairs.collect::<Result<Vec<_>>>()?)?;
        out.write_all(extended.get_ref())?;
    }
    let size = replacement.as_ref().map_or(entry.size(), |replacement| replacement.size);
    if replacement.is_some() {
        header.set_size(size);
        header.set_cksum();
    }
    out.write_all(header.as_bytes())?;
    write_content(entry, replacement, out)?;
    Ok(out.write_all(&vec![0; (size.next_multiple_of(TAR_BLOCK) - size) as usize])?)
}

pub fn end_tar(out: &mut dyn Write) -> io::Result<()> {
    out.write_all(&[0; 2 * TAR_BLOCK as usize])
}

pub fn add_to_zip(
    zip: &mut ZipArchiveWriter<impl Write>,
    level: Compression,
    entry: &mut Entry<'_, '_>,
    replacement: Option<Replacement<'_>>,
) -> Result<()> {
    let (header, name) = (entry.header().clone(), entry.path_bytes().into_owned());
    let time = UtcDateTime::from_unix(header.mtime()?.try_into()?);
    // Only a name that the crate may normalize is marked as UTF-8, and no name must change.
    let path = match str::from_utf8(&name) {
        Ok(text) if ZipFilePath::from_str(text).as_str() == text => EntryPath::conformant(text),
        _ => EntryPath::verbatim(&name),
    };
    let mode = match header.entry_type() {
        EntryType::XGlobalHeader => {
            let commit = entry.pax_extensions()?.into_iter().flatten().flatten().find(|pax| pax.key() == Ok("comment"));
            zip.set_comment(commit.map(|commit| commit.value_bytes()).unwrap_or_default());
            return Ok(());
        }
        EntryType::Directory => {
            zip.new_dir(path).last_modified(time).unix_permissions(0o040_755).create()?;
            return Ok(());
        }
        EntryType::Symlink => 0o120_777,
        _ if header.mode()? & 0o100 != 0 => 0o100_755,
        _ => 0o100_644,
    };
    let file = zip.new_file(path).last_modified(time).unix_permissions(mode);
    let (mut file, checksum) = file.compression_method(CompressionMethod::DEFLATE).start()?;
    let mut out = checksum.wrap(DeflateEncoder::new(&mut file, level));
    // A link's target is its content in a zip.
    out.write_all(&entry.link_name_bytes().unwrap_or_default())?;
    write_content(entry, replacement, &mut out)?;
    let (encoder, descriptor) = out.finish()?;
    encoder.finish()?;
    file.finish(descriptor)?;
    Ok(())
}
