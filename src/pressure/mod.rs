//! Getting back under a target: who must give way, and who waits for it.
//!
//! An account that passes its wake line gets a *round* of relief, in which the background thread takes memory in
//! small steps from whoever has least use for it. A thread waits only if the account is over its target and that
//! thread has itself added a good deal to it, and then only until as much has been freed.
//!
//! | module | job |
//! |---|---|
//! | `calls` | What the allocator and the components call |
//! | `kernel` | Following what the process holds outside its accounts |
//! | `ceiling` | The total past which the system has refused memory |
//! | `rounds` | One round of relief for each account that needs it |
//! | `seats`, `patience` | The threads that wait, and telling a stuck reclaimer from a slow one |
//! | `dropping` | Where a user's values may be dropped |
//! | `errands` | Work that is left to the background thread |
//! | `forks`, `fork_lock` | Leaving no lock held in a forked child |
//! | `donors`, `worth` | Who can give memory back, and how much use they have for it |

mod calls;
mod ceiling;
mod donors;
mod dropping;
mod errands;
mod fork_lock;
mod forks;
mod kernel;
mod patience;
mod rounds;
mod seats;
mod worth;

pub(crate) use calls::{attend, compete, delegate, request_relief, watch};
pub(crate) use donors::{Reclaim, reclaimable};
pub(crate) use dropping::{Dropping, defer};
pub(crate) use errands::{resume, schedule, schedule_surely};
pub(crate) use kernel::{follow_kernel, look};
pub(crate) use patience::note_progress;
pub(crate) use rounds::needs_pages;
pub(crate) use worth::{Heat, Worth};
