//! What a component is, and the sizes that it was opened with.

use super::steps::round_up;
use crate::budget::NO_LIMIT;
use crate::units::GRANULE;

/// The part of the shared pool that is kept for large requests.
pub(crate) const RESERVE_PART: usize = 20;

/// What a component is. It decides whether it is tuned, and which parameter gives its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    SharedPool,
    LargePool,
    NamedPool,
    BufferCache,
    WorkAreas,
    KeepCache,
    RecycleCache,
    /// The cache for blocks of this many bytes, which is not the standard size.
    BlockCache(usize),
    RedoBuffer,
}

impl Role {
    pub(crate) fn is_manual(self) -> bool {
        matches!(self, Self::KeepCache | Self::RecycleCache | Self::BlockCache(_) | Self::RedoBuffer)
    }

    pub(super) fn label(self) -> &'static str {
        match self {
            Self::SharedPool => "shared pool",
            Self::LargePool => "large pool",
            Self::NamedPool => "named pool",
            Self::BufferCache => "buffer cache",
            Self::WorkAreas => "work areas",
            Self::KeepCache => "keep cache",
            Self::RecycleCache => "recycle cache",
            Self::BlockCache(_) => "cache for another block size",
            Self::RedoBuffer => "redo buffer",
        }
    }

    /// The size that holds `bytes`. The shared pool has its reserve beside them.
    pub(crate) fn size_for(self, bytes: usize) -> usize {
        if self == Self::SharedPool { bytes.saturating_add(bytes.div_ceil(RESERVE_PART - 1)) } else { bytes }
    }

    /// The size that a request for `bytes` results in.
    pub(crate) fn round(self, bytes: usize) -> usize {
        if matches!(self, Self::RedoBuffer | Self::WorkAreas) { bytes } else { round_up(bytes, GRANULE) }
    }

    /// The sixteenths of the budget that it has in manual mode, if nothing gives its size.
    pub(super) fn sixteenths(self) -> usize {
        match self {
            Self::SharedPool => 6,
            Self::BufferCache | Self::WorkAreas => 4,
            _ => 1,
        }
    }
}

/// The sizes that a component was opened with. They round up to granules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bounds {
    /// The floor of a tuned component, and the size of a manual one. 0 leaves it to the parameters.
    pub(crate) min: usize,
    pub(crate) max: usize,
}

impl Bounds {
    pub(crate) const ANY: Self = Self { min: 0, max: NO_LIMIT };
}
