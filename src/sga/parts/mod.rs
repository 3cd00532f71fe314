//! What every cache in the SGA is made of. Each part works on a [`Node`] at the front of an entry,
//! and knows nothing of keys or values.
//!
//! ```text
//! index   finds a node without a lock          pin     keeps a node alive; writes nothing shared
//! clock   chooses the next node to evict       retire  frees unlinked nodes once nothing pins them
//! ```

mod clock;
mod ghosts;
mod index;
mod node;
mod pin;
mod reader;
mod retire;
mod tally;
mod zeroed;

pub(super) use clock::{Clock, List, Verdict};
pub(super) use index::Index;
pub(super) use node::{Link, Node};
pub(super) use pin::{Pin, Pins};
pub(super) use reader::Reader;
pub(super) use retire::{Dispose, Outcome, Retired};
pub(super) use tally::Tally;
#[cfg(feature = "storage")]
pub(super) use zeroed::has_room;
