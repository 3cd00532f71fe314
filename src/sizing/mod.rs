//! How large each component of an instance may be, and every change to that.
//!
//! A size is a budget, not a piece of address space. Components start at their floors and grow into
//! the free room as they fill:
//!
//! ```text
//! free room = target - the instance's total - the sum of (size - used), where that is positive
//! ```
//!
//! To shrink a component, its size is lowered under the lock, and then its [`Reclaim`](crate::pressure::Reclaim) is called with
//! no lock held. What pins keep it from giving back is pending.
//!
//! | modules | job |
//! |---|---|
//! | `tuner`, `trading` | Moving memory to where it saves the most time |
//! | `size`, `sizes` | A component's handle on its size, and an instance's handle on all of them |
//! | `replan`, `market`, `growth`, `room` | The decisions, which are made under the table's lock |
//! | `table`, `component`, `gauge`, `history` | What is known of each component |
//! | `advice` | The estimates of misses and spills at other sizes |
//! | `plan`, `role`, `steps`, `saved`, `status` | The parameters, the file of saved sizes, and the rows of a report |

mod advice;
mod component;
mod gauge;
mod growth;
mod history;
mod market;
mod plan;
mod replan;
mod role;
mod room;
mod saved;
mod size;
mod sizes;
mod status;
mod steps;
mod table;
mod trading;
mod tuner;

pub(crate) use advice::{Consumer, Sampler};
pub(crate) use plan::Plan;
pub(crate) use role::{Bounds, RESERVE_PART, Role};
pub(crate) use size::{Size, Urgency};
pub(crate) use sizes::Sizes;
pub use status::{Advice, ComponentSize, Outcome, Resize, ResizeReason};
pub(crate) use tuner::Tuner;
