//! The overflow file: memory that the kernel can write out and drop, even with no swap.
//!
//! It has regions and huge blocks like those of the reservoir, so a free finds its way in the same manner. Their
//! headers are ordinary memory, and their owner is [`Tag::OVERFLOW`](crate::budget::Tag::OVERFLOW). No account is
//! charged for them.
//!
//! | module | job |
//! |---|---|
//! | `blocks` | Extents and huge blocks |
//! | `window` | Keeping few of the file's pages resident |
//! | `space` | The file, its quota and its mappings, and what a `fork` does to them |

mod blocks;
mod space;
mod window;

pub(crate) use blocks::{claim_extent, claim_huge, free_extent, free_huge};
pub(crate) use space::{configure, fence_off_parent, hold_for_fork, is_on, used, warning};
pub(crate) use window::{WindowClock, copy, note_touched};
