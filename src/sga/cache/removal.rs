//! Why an entry has left its cache.

use super::flags::CAUSE_SHIFT;

/// Why an entry has left its cache, as [`CacheBuilder::on_removal`](crate::CacheBuilder::on_removal) is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// Its memory was needed, for another entry or for something else.
    #[doc(alias = "Size")]
    Evicted,
    /// Its time to live or its time to idle was over.
    Expired,
    /// The program removed it: by its key, by an object that it depends on, with `retain` or `flush`, or by dropping the
    /// cache.
    #[doc(alias = "Explicit")]
    Invalidated,
    /// Its key was given another value.
    Replaced,
}

impl RemovalCause {
    #[inline]
    pub(super) fn to_flags(self) -> u8 {
        (self as u8) << CAUSE_SHIFT
    }

    pub(super) fn of_flags(flags: u8) -> Self {
        [Self::Evicted, Self::Expired, Self::Invalidated, Self::Replaced][usize::from(flags >> CAUSE_SHIFT)]
    }
}
