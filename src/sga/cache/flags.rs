//! The flags of an entry's node. Once the node is in the index, they change only under its shard's lock (FLAG-1).
//!
//! The FLAG rules in `docs/protocols.md` say what each flag promises.

/// The weight was measured while the value was built, and so may be short of what the value owns.
pub(super) const MEASURED: u8 = 1;
/// The value is there to be dropped.
pub(super) const FILLED: u8 = 2;
/// The key was invalidated while it was being loaded (FLAG-5).
pub(super) const STALE: u8 = 4;
/// The load is no longer in the index.
pub(super) const DETACHED: u8 = 8;
/// Someone may be waiting for the load (FLAG-6).
pub(super) const AWAITED: u8 = 16;
/// The table of named objects has a record of the node.
pub(super) const DEPENDS: u8 = 32;
/// The two bits from this one up say why an entry was removed.
pub(super) const CAUSE_SHIFT: u32 = 6;
