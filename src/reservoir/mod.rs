//! Memory from the system: regions of granules cut into extents, and huge blocks.
//!
//! Freed memory stays *dirty*, resident and ready for reuse, until it has gone unused for two
//! ticks, or until new memory would take the process past its recent peak or its target.

mod dense;
mod filling;
mod huge;
mod huge_list;
mod index;
mod locking;
pub(crate) mod overflow;
mod region;
mod release;
mod state;

pub(crate) use dense::Fill;
pub(crate) use filling::{look_at_huge_blocks, wants_look};
pub(crate) use huge::can_map;
pub(crate) use huge_list::Huge;
pub(crate) use locking::{forget_lock, lock_memory, lock_warning, lock_was_lost};
pub(crate) use region::{Extent, Mark, REGION, SLICE, growth_order, label_of};
pub(crate) use release::{hold_for_fork, limit_dirty, make_room, release_all, tick, unmap_free_memory};
pub(crate) use state::{
    Claimed, InUse, Search, allow_huge_pages, claim, dirty, free, held, is_at_peak, resize, survey, usage,
};

/// The largest extent. A region holds three, and a larger block gets a mapping of its own.
pub(crate) const EXTENT_MAX: usize = 10 << 20;
/// The strictest alignment of an extent.
pub(crate) const EXTENT_ALIGN_MAX: usize = 512 << 10;
