//! Who waits for whom, so that a wait which could never end is refused.
//!
//! Loaders, sinks and stores may use any cache, log or block file. So one graph has the waits of all three, and a cycle
//! is found whichever of them it runs through.
//!
//! | module | job |
//! |---|---|
//! | `graph` | Records each wait, and finds cycles |
//! | `holdings`, `counted` | What this thread has that others may wait for |
//! | `stance` | Which waiter of a cycle is refused |
//! | `signal` | A condition variable whose sleepers are in the graph |

#[cfg(feature = "storage")]
pub(super) mod counted;
mod graph;
mod holdings;
#[cfg(feature = "storage")]
mod signal;
#[cfg(feature = "storage")]
mod stance;

pub(super) use graph::{Declared, holds_up_a_load};
#[cfg(feature = "storage")]
pub(super) use holdings::ThreadKey;
pub(super) use holdings::{Resource, is_loading, loading, of_task, of_thread};
#[cfg(feature = "storage")]
pub(super) use signal::Signal;
#[cfg(feature = "storage")]
pub(super) use stance::{as_callee, refuse, was_refused, yielding};
