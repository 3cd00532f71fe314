//! The name of an account that fits into a word.
//!
//! The ACCOUNT rules in `docs/protocols.md` say what becomes of a tag when its account closes.

use std::sync::atomic::Ordering::{Acquire, Release};

/// The low bits of a tag hold the index, and those of an account's word the spare bytes. The high
/// bits of both hold the generation.
pub(super) const LOW: u64 = (1 << 40) - 1;

pub(super) const GENERATION: u64 = LOW + 1;

/// Names the owner of a block, a page or an extent. Closing the account makes its tags stale, and what is freed under a
/// stale tag is credited to the account's instance (ACCOUNT-3, ACCOUNT-4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub(crate) struct Tag(pub(super) u64);

impl Tag {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const PROCESS: Self = Self(GENERATION);
    pub(super) const PRIVATE_AREA: Self = Self(GENERATION | 1);
    pub(super) const AGGREGATE: Self = Self(GENERATION | 2);

    #[inline]
    pub(super) fn matches(self, word: u64) -> bool {
        self.0 ^ word <= LOW
    }
}

/// A tag that a report may read while its holder changes it.
pub(crate) struct SharedTag(std::sync::atomic::AtomicU64);

impl SharedTag {
    pub(crate) fn new(tag: Tag) -> Self {
        Self(tag.0.into())
    }

    #[inline]
    pub(crate) fn get(&self) -> Tag {
        Tag(self.0.load(Acquire))
    }

    #[inline]
    pub(crate) fn set(&self, tag: Tag) {
        self.0.store(tag.0, Release);
    }
}
