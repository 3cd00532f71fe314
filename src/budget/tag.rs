//! The name of an account that fits into a word.
//!
//! The ACCOUNT rules in `docs/protocols.md` say what becomes of a tag when its account closes.

use std::sync::atomic::Ordering::{Acquire, Release};

/// The high bits of a tag, and of an account's word, hold the generation. The low bits hold the following.
///
/// ```text
/// bits      39          38        28 to 37      0 to 27
/// a tag     0           0         name number   twice the index, plus one
/// a word    overdrawn   dormant   name number   spare bytes
/// ```
pub(super) const LOW: u64 = (1 << 40) - 1;

pub(super) const GENERATION: u64 = LOW + 1;
/// Set while the account's spare, or credit that a thread holds for it, may lie past a limit. A hard request then
/// spends neither. It is cleared only when the account, with all that is prepaid, is within every limit
/// (ACCOUNT-7).
pub(super) const OVERDRAWN: u64 = GENERATION >> 1;
/// Set while neither the account nor any of its descendants has a spare. None may get one without the ledger's lock
/// (ACCOUNT-8).
pub(super) const DORMANT: u64 = GENERATION >> 2;
/// The bits of an account's word that hold the spare bytes.
pub(super) const SPARE: u64 = (1 << NAME_SHIFT) - 1;
/// Where a session has the number of its name, which the `leftovers` module explains.
pub(super) const NAME_SHIFT: u32 = 28;
pub(super) const NAME_NUMBERS: usize = (DORMANT >> NAME_SHIFT) as usize;

/// Names the owner of a block, a page or an extent. Closing the account makes its tags stale, and what is freed under a
/// stale tag is credited to the account's instance (ACCOUNT-3, ACCOUNT-4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub(crate) struct Tag(pub(super) u64);

impl Tag {
    pub(crate) const NONE: Self = Self(0);
    /// The owner of every block in the overflow file. No account has it, since generations start at 1.
    pub(crate) const OVERFLOW: Self = Self::new(0, 0);
    pub(crate) const PROCESS: Self = Self::new(GENERATION, 0);
    pub(super) const PRIVATE_AREA: Self = Self::new(GENERATION, 1);
    pub(super) const AGGREGATE: Self = Self::new(GENERATION, 2);

    /// The tag of the slot at `index`, with the generation and the name number of `word`.
    #[inline]
    pub(super) const fn new(word: u64, index: u32) -> Self {
        Self(word & !(OVERDRAWN | DORMANT | SPARE) | (index as u64) << 1 | 1)
    }

    #[inline]
    pub(super) fn index(self) -> u32 {
        ((self.0 & SPARE) >> 1) as u32
    }

    #[inline]
    pub(super) fn name_number(self) -> usize {
        (self.0 >> NAME_SHIFT) as usize % NAME_NUMBERS
    }

    /// The tag as a number. It is odd, except for [`Tag::NONE`], so one word can hold either a tag or an address.
    #[inline(always)]
    pub(crate) fn to_bits(self) -> u64 {
        self.0
    }

    /// # Safety
    /// `bits` must have come from [`Tag::to_bits`].
    #[inline(always)]
    pub(crate) unsafe fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline]
    pub(super) fn matches(self, word: u64) -> bool {
        self.0 ^ word <= LOW
    }

    /// [`Tag::matches`], and the account is not [`OVERDRAWN`].
    #[inline]
    pub(super) fn is_solvent_in(self, word: u64) -> bool {
        self.0 ^ word < OVERDRAWN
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
