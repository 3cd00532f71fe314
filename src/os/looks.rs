//! Looks at the memory that the process may count on, of which there is at most one a second.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use super::available::Memory;
use super::lock::RawLock;
use super::machine::{address_limit, read_memory};

/// The number of the second that is running, counted from 1. Each second has one look.
pub(crate) fn look_number() -> u64 {
    epoch().elapsed().as_secs() + 1
}

/// When [`look_number`] next changes.
pub(crate) fn next_look() -> Instant {
    epoch() + Duration::from_secs(look_number())
}

fn epoch() -> Instant {
    static EPOCH: OnceLock<Instant> = OnceLock::new();
    *EPOCH.get_or_init(Instant::now)
}

/// What this second's look found. `None` if the process lacks the descriptors or the memory to look.
pub(crate) fn recent_memory() -> Option<Memory> {
    static LAST: RawLock<Option<(u64, Memory)>> = RawLock::new(None);
    // The lock is only tried, since a `fork` may have left it held.
    let Some(mut last) = LAST.try_lock() else { return read_memory() };
    let number = look_number();
    if last.is_none_or(|(taken, _)| taken != number) {
        *last = Some((number, read_memory()?));
    }
    // The program may set its own resource limits just before it starts an instance.
    last.map(|(_, memory)| Memory { address_limit: address_limit(), ..memory })
}
