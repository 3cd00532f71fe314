//! Locking the reservoir in physical memory. Owners share pages, so it is all of it or none.

use std::io;
use std::ptr::NonNull;

use super::region::REGION;
use super::state::{Locking, RESERVOIR, Reservoir, Usage, usage};
use crate::error::{Error, ErrorKind};
use crate::os;
use crate::units::Bytes;

const OUTGROWN: &str = "the heap has outgrown RLIMIT_MEMLOCK, and a part of it is not locked";

impl Locking {
    pub(super) fn is_on(self) -> bool {
        matches!(self, Self::On | Self::Warned)
    }
}

impl Reservoir {
    /// Locks a new mapping if it should be. One that cannot be locked is still used.
    pub(super) fn lock_new(&mut self, start: NonNull<u8>, len: usize) {
        if self.locking.is_on()
            && os::lock_range(start, len, true).is_err()
            && std::mem::replace(&mut self.locking, Locking::Warned) == Locking::On
        {
            os::warn(format_args!("{OUTGROWN}"));
        }
    }

    fn lock_all(&self, locked: bool) -> io::Result<()> {
        self.mappings().try_for_each(|(start, len)| os::lock_range(start, len, locked))
    }
}

/// Locks all memory from now on, if the system would allow `bytes` of it; `None` unlocks it.
pub(crate) fn lock_memory(bytes: Option<usize>) -> Result<(), Error> {
    let mut reservoir = RESERVOIR.lock();
    let Some(bytes) = bytes else {
        if std::mem::replace(&mut reservoir.locking, Locking::Off).is_on() {
            let _stays_locked = reservoir.lock_all(false);
        }
        return Ok(());
    };
    // The system counts address space, and the heap takes that in regions.
    let bytes = bytes.min(isize::MAX as usize).next_multiple_of(REGION).max(REGION);
    let was_off = !reservoir.locking.is_on();
    let more = if was_off { bytes } else { bytes.saturating_sub(reservoir.mapped()) };
    let result = probe(more).and_then(|()| reservoir.lock_all(true));
    match result {
        Ok(()) => reservoir.locking = Locking::On,
        Err(_) if was_off => _ = reservoir.lock_all(false),
        Err(_) => {}
    }
    drop(reservoir);
    result.map_err(|cause| {
        let limit = os::lock_limit().map_or("unlimited".into(), |limit| Bytes(limit).to_string());
        let advice = "raise it with `ulimit -l`, or grant CAP_IPC_LOCK";
        let message = format_args!("cannot lock {}: {cause}; RLIMIT_MEMLOCK is {limit}: {advice}", Bytes(bytes));
        Error::new(ErrorKind::LimitExceeded, message)
    })
}

/// Called in a forked child. It does not lock the heap again, because most children only go on to `exec`.
pub(crate) fn forget_lock() {
    let mut reservoir = RESERVOIR.lock();
    if reservoir.locking.is_on() {
        reservoir.locking = Locking::Lost;
    }
}

/// Whether this is a forked child of a process with a locked heap, and has not set `lock_memory` itself.
pub(crate) fn lock_was_lost() -> bool {
    RESERVOIR.lock().locking == Locking::Lost
}

/// Says how the heap is locked, if that differs from what `lock_memory` asked for. This allocates.
pub(crate) fn lock_warning() -> Option<String> {
    let locking = RESERVOIR.lock().locking;
    let Usage { kept, mapped, .. } = usage();
    let is_locked_by_program = !locking.is_on() && mapped != 0 && os::locked_bytes() >= mapped;
    match locking {
        _ if is_locked_by_program || kept != 0 => Some(format!(
            "{} of free memory cannot go back to the system, which refuses pages that the program has locked, as \
             mlockall does; lock_memory locks the heap and still returns them",
            Bytes(kept)
        )),
        Locking::Lost => Some("the heap is not locked, since a fork does not pass lock_memory on; set it again".into()),
        Locking::Warned => Some(OUTGROWN.into()),
        Locking::On | Locking::Off => None,
    }
}

/// Asks the system whether this much more could be locked, without touching any memory.
fn probe(bytes: usize) -> io::Result<()> {
    let len = bytes.max(1).next_multiple_of(os::page_size());
    let start = os::map(len, os::page_size(), os::Purpose::Pieces).ok_or(io::ErrorKind::OutOfMemory)?;
    let result = os::lock_range(start, len, true);
    // SAFETY: the mapping was just made, and nobody has seen it.
    unsafe { os::unmap(start, len) };
    result
}
