//! What work areas write to temp space.

mod segment;
mod space;

pub(super) use segment::{Segment, Spiller};
pub(super) use space::SpillSpace;
pub(crate) use space::TempUsage;
