//! The work that has to wait until a shard's lock is released.

use std::mem::ManuallyDrop;
use std::task::Waker;

use crate::heap::bookkeeping;
use crate::sga::lockfree::{Link, Retired, Unreachable};

/// What is left to do when the locks are released, by `RawCache::finish`.
#[derive(Default)]
#[must_use]
pub(super) struct After {
    /// Whether there is anything.
    pub(super) is_needed: bool,
    pub(super) grew: bool,
    /// Removed entries that are to be dropped now.
    pub(super) due: Unreachable,
    pub(super) seldom: Option<Seldom>,
}

/// The part of that work which most holds of a lock do not leave.
#[derive(Default)]
pub(super) struct Seldom {
    /// Removed entries that the listener has yet to hear of, and whether they are then to be dropped at once.
    pub(super) unheard: Retired,
    pub(super) collect: bool,
    /// Removed entries that still need a fence, and the shard that should keep them afterwards, if one should.
    pub(super) retired: Retired,
    pub(super) keeper: Option<usize>,
    pub(super) woken: Vec<Waker>,
    /// The loads that are awaited and have been spoilt, with their hashes.
    pub(super) spoilt: Vec<(u64, Link)>,
}

impl After {
    /// For a caller that is sure to finish it, which leaves it empty. That spares the code that would drop it.
    pub(super) const UNDROPPED: ManuallyDrop<Self> =
        ManuallyDrop::new(Self { is_needed: false, grew: false, due: Unreachable::EMPTY, seldom: None });

    #[inline]
    pub(super) fn seldom(&mut self) -> &mut Seldom {
        self.is_needed = true;
        self.seldom.get_or_insert_default()
    }

    #[cold]
    pub(super) fn note_spoilt(&mut self, hash: u64, link: Link) {
        bookkeeping(|| self.seldom().spoilt.push((hash, link)));
    }
}
