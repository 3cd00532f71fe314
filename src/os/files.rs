//! Reading the kernel's small files without allocating.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::FromRawFd;

/// Reads the start of the file whose path is `parts`, joined.
pub(super) fn read<'a>(parts: &[&[u8]], buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let mut path = [0u8; 1024];
    let mut rest = &mut path[..1023];
    parts.iter().try_for_each(|part| rest.write_all(part)).ok()?;
    // SAFETY: the last byte of `path` is still zero, and a descriptor from `open` is ours to close.
    let mut file = unsafe {
        let descriptor = libc::open(path.as_ptr().cast(), libc::O_RDONLY | libc::O_CLOEXEC);
        (descriptor >= 0).then(|| File::from_raw_fd(descriptor))?
    };
    let mut len = 0;
    loop {
        match file.read(&mut buffer[len..]) {
            Ok(0) => return Some(&buffer[..len]),
            Ok(more) => len += more,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(_) => return None,
        }
    }
}
