//! The entry of a row in an index, and what those entries cost.

use crate::pga::area::charged;

/// Where a row is. The order of the fields is that of the table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RowPlace {
    pub(super) hash: u32,
    pub(super) chunk: u32,
    /// A chunk over 64 KiB holds one row.
    pub(super) offset: u16,
    pub(super) part: u16,
}

/// What an index of so many rows is charged.
pub(super) fn index_cost(rows: usize) -> usize {
    charged(rows.saturating_mul(size_of::<RowPlace>())).saturating_add(charged(rows.div_ceil(2) * size_of::<u32>()))
}
