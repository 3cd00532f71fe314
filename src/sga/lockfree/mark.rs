//! The byte of a node in which readers count their hits, and by which a writer withdraws the node from them.
//!
//! A hit on a node that has had its fill of hits writes nothing. Any other changes the mark in one atomic step, so it cannot
//! cross an eviction, which does the same. The HIT rules in `docs/protocols.md` state the protocol.

use crate::sync::atomic::AtomicU8;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The hits that the hand has not yet taken off, up to three.
pub(super) const HITS: u8 = 3;
/// Readers may use the entry.
const READY: u8 = 1 << 2;
/// The entry has a time at which it ends, so that a hit needs more than a look at the mark.
const TIMED: u8 = 1 << 3;
/// A writer has taken the node, or is finding out whether it may.
pub(super) const DOOMED: u8 = 1 << 4;
/// The [lap](super::Lap) in which hits were last taken off, or 0 if there has been a hit since or never one.
pub(super) const LAP: u8 = 7 << 5;
pub(super) const ONE_LAP: u8 = 1 << 5;

pub(crate) struct HitMark {
    pub(super) byte: AtomicU8,
}

/// What a reader finds that counts a hit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Welcome {
    Counted,
    /// The entry has no value yet.
    Early,
    /// The reader must drop its pin, wait for the writer's lock, and look again (HIT-3).
    Doomed,
}

impl HitMark {
    #[inline]
    pub(super) fn new(timed: bool) -> Self {
        Self { byte: AtomicU8::new(if timed { TIMED } else { 0 }) }
    }

    /// Whether a reader that has pinned the node may use it without more ado (FLAG-3, HIT-2).
    #[inline(always)]
    pub(crate) fn is_plain_hit(&self) -> bool {
        self.byte.load(Acquire) == READY | HITS
    }

    #[inline]
    pub(crate) fn is_ready(&self) -> bool {
        self.byte.load(Acquire) & READY != 0
    }

    #[inline]
    pub(crate) fn is_timed(&self) -> bool {
        self.byte.load(Relaxed) & TIMED != 0
    }

    #[inline]
    pub(super) fn has_hits(&self) -> bool {
        self.byte.load(Relaxed) & HITS != 0
    }

    /// Lets readers use the entry. It is for the writer, and no reader changes the mark before it (FLAG-3).
    #[inline]
    pub(crate) fn set_ready(&self) {
        self.byte.store(self.byte.load(Relaxed) | READY, Release);
    }

    /// Counts the hit of a reader that has pinned the node (HIT-1).
    #[inline]
    pub(crate) fn hit(&self) -> Welcome {
        let counts = |mark: u8| mark & (READY | DOOMED) == READY && mark & HITS != HITS;
        let (Ok(mark) | Err(mark)) =
            self.byte.fetch_update(Acquire, Acquire, |mark| counts(mark).then(|| (mark & !LAP) + 1));
        match mark & (READY | DOOMED) {
            READY => Welcome::Counted,
            0 => Welcome::Early,
            _ => Welcome::Doomed,
        }
    }

    /// Counts a hit on a node that is never withdrawn by its mark.
    #[cfg(feature = "storage")]
    #[inline]
    pub(crate) fn touch(&self) {
        let hits = self.byte.load(Relaxed) & HITS;
        if hits != HITS {
            self.byte.store(hits + 1, Relaxed);
        }
    }

    #[cfg(feature = "storage")]
    pub(super) fn reset(&self) {
        self.byte.store(0, Relaxed);
    }
}
