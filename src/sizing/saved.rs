//! The file of saved sizes.
//!
//! ```text
//! granule sizes 1
//! budget 268435456
//! size 180355072 shared pool
//! cache 134217728 plans
//! check 5f1d0a7c3e9b2468        FNV-1a of all that is before this line
//! ```

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::config::read_small;
use crate::error::{Error, ErrorKind};

const MAGIC: &str = "granule sizes ";
const VERSION: &str = "1";

/// The size of a component, or the share of a cache, from an earlier run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Saved {
    pub(crate) is_cache: bool,
    /// As [`str::escape_default`] writes it, so that it fits on a line.
    pub(crate) name: String,
    pub(crate) bytes: usize,
}

fn checksum(text: &str) -> String {
    let hash =
        text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    format!("check {hash:016x}\n")
}

fn parse(bytes: &[u8]) -> Result<(usize, Vec<Saved>), &'static str> {
    const DAMAGED: &str = "is damaged";
    let text = str::from_utf8(bytes).map_err(|_| DAMAGED)?;
    let (version, _) = text.strip_prefix(MAGIC).and_then(|rest| rest.split_once('\n')).ok_or(DAMAGED)?;
    if version != VERSION && version.parse::<u32>().is_ok() {
        return Err("is of another version");
    }
    let (body, check) = text.split_at(text.rfind("\ncheck ").ok_or(DAMAGED)? + 1);
    let mut lines = body.lines().skip(1);
    let budget = lines.next().and_then(|line| line.strip_prefix("budget ")?.parse().ok());
    let entry = |line: &str| {
        let (kind, rest) = line.split_once(' ').filter(|(kind, _)| ["size", "cache"].contains(kind))?;
        let (bytes, name) = rest.split_once(' ')?;
        Some(Saved { is_cache: kind == "cache", name: name.into(), bytes: bytes.parse().ok()? })
    };
    budget.zip(lines.map(entry).collect()).filter(|_| check == checksum(body)).ok_or(DAMAGED)
}

/// The budget and the sizes in a file, or `None` if there is no file.
pub(super) fn load(path: &Path) -> Result<Option<(usize, Vec<Saved>)>, Error> {
    let bytes = match read_small(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|cause| Error::io(format_args!("cannot read {}", path.display()), cause))?,
    };
    let parsed = bytes.ok_or("is over 1 MiB").and_then(|bytes| parse(&bytes));
    parsed.map(Some).map_err(|fault| Error::new(ErrorKind::Corrupt, format_args!("{} {fault}", path.display())))
}

/// Whether the file may be replaced: a mistake in the path must not destroy some other file.
fn is_ours(path: &Path) -> io::Result<bool> {
    match fs::metadata(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(true),
        metadata if !metadata.as_ref().is_ok_and(fs::Metadata::is_file) => metadata.map(|_| false),
        // A crash can leave a part of the file, or zeros in its place.
        _ => Ok(read_small(path)?.is_some_and(|bytes| {
            bytes.iter().zip(MAGIC.bytes()).all(|(&byte, magic)| byte == magic) || bytes.iter().all(|&byte| byte == 0)
        })),
    }
}

/// Replaces the file at once. If `durable`, the contents reach the disk before the name does.
pub(super) fn store(path: &Path, budget: usize, sizes: &[Saved], durable: bool) -> Result<(), Error> {
    static WRITES: AtomicU32 = AtomicU32::new(0);
    let mut text = format!("{MAGIC}{VERSION}\nbudget {budget}\n");
    for Saved { is_cache, name, bytes } in sizes {
        text += &format!("{} {bytes} {name}\n", if *is_cache { "cache" } else { "size" });
    }
    text += &checksum(&text);
    let fresh = path.with_added_extension(format!("{}-{}.new", std::process::id(), WRITES.fetch_add(1, Relaxed)));
    let write = || {
        if !is_ours(path)? {
            return Err(io::Error::new(
                io::ErrorKind::AlreadyExists,
                "it is some other file; remove it, or name another",
            ));
        }
        let mut file = File::create_new(&fresh)?;
        let written = file.write_all(text.as_bytes()).and_then(|()| if durable { file.sync_all() } else { Ok(()) });
        drop(file);
        written.and_then(|()| fs::rename(&fresh, path)).inspect_err(|_| _ = fs::remove_file(&fresh))
    };
    write().map_err(|cause| Error::io(format_args!("cannot save the sizes to {}", path.display()), cause))
}
