//! The kernel's text files, read without allocating.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::ControlFlow;
use std::os::fd::FromRawFd;

/// The room for a path, with its closing zero.
pub(super) const PATH_MAX: usize = 1024;
/// The room for a line. A mount's line has two paths.
const LINE_MAX: usize = 2 * PATH_MAX;

/// Opens the file whose path is `parts`, joined.
pub(super) fn open(parts: &[&[u8]]) -> io::Result<File> {
    let mut path = [0u8; PATH_MAX];
    let mut rest = &mut path[..PATH_MAX - 1];
    parts.iter().try_for_each(|part| rest.write_all(part))?;
    // SAFETY: the last byte of `path` is still zero, and a descriptor from `open` is ours to close.
    unsafe {
        match libc::open(path.as_ptr().cast(), libc::O_RDONLY | libc::O_CLOEXEC) {
            ..0 => Err(io::Error::last_os_error()),
            descriptor => Ok(File::from_raw_fd(descriptor)),
        }
    }
}

/// Shows each line to `visit` until that breaks. A line of more than [`LINE_MAX`] bytes is left out.
pub(super) fn each_line(parts: &[&[u8]], mut visit: impl FnMut(&[u8]) -> ControlFlow<()>) -> io::Result<()> {
    let (mut file, mut buffer) = (open(parts)?, [0; LINE_MAX]);
    let (mut len, mut too_long) = (0, false);
    loop {
        match file.read(&mut buffer[len..]) {
            Ok(0) => break,
            Ok(more) => len += more,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        let mut start = 0;
        while let Some(line) = buffer[start..len].iter().position(|&byte| byte == b'\n') {
            if !std::mem::take(&mut too_long) && visit(&buffer[start..start + line]).is_break() {
                return Ok(());
            }
            start += line + 1;
        }
        buffer.copy_within(start..len, 0);
        len -= start;
        if len == LINE_MAX {
            (len, too_long) = (0, true);
        }
    }
    if len != 0 && !too_long {
        let _is_the_last = visit(&buffer[..len]);
    }
    Ok(())
}

/// The number that a file holds, unless it holds something else.
pub(super) fn number(parts: &[&[u8]]) -> io::Result<Option<usize>> {
    let mut found = None;
    each_line(parts, |line| {
        found = parse(line);
        ControlFlow::Break(())
    })?;
    Ok(found)
}

/// The numbers for `keys`, in a file of `key number` lines.
pub(super) fn fields<const N: usize>(parts: &[&[u8]], keys: [&str; N]) -> io::Result<[Option<usize>; N]> {
    let mut found = [None; N];
    each_line(parts, |line| {
        for (key, found) in keys.iter().zip(&mut found) {
            *found = found.or_else(|| parse(line.strip_prefix(key.as_bytes())?.strip_prefix(b" ")?));
        }
        ControlFlow::Continue(())
    })?;
    Ok(found)
}

fn parse(text: &[u8]) -> Option<usize> {
    str::from_utf8(text).ok()?.trim().parse().ok()
}
