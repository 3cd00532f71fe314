//! Admission: steps 4 to 6 of the ladder in `docs/service.md`. Sessions wait for room, pause, are shed or are ended.
//!
//! Each session that came through `admit` is a *guest* of its instance's *gate*. A guest has a *claim*: the bytes that are
//! kept for it, which is what it holds or what it is expected to take, whichever is more. The gate keeps the sum of the
//! claims within the *room*, which is what the target leaves once the caches and work areas have given way.
//!
//! | module | job |
//! |---|---|
//! | `porch` | The settings, and making the gate when it is first needed |
//! | `gate` | The lock, the calls that sessions make, and the timer |
//! | `watch` | What the timer does: deadlines, idle claims, stalls, and ending sessions |
//! | `turns` | Who is let in or resumed next |
//! | `lobby` | The guests, and the sums over them |
//! | `routes` | What is known of each name |
//! | `room` | How much the guests may hold together |
//! | `ticket` | What a guest's own tasks read without the lock, and how they are woken |
//! | `events`, `stats` | What the operator is told |

mod events;
mod gate;
mod lobby;
mod porch;
mod room;
mod routes;
mod stats;
mod ticket;
mod turns;
mod watch;

pub(crate) use events::{Incident, tell};
pub(crate) use gate::Departure;
pub(crate) use lobby::{Applicant, Refused};
pub(crate) use porch::{Porch, QUEUE_MOST, TIMEOUT};
pub(crate) use routes::Naming;
pub use stats::{AdmissionStats, RouteStats};
pub(crate) use ticket::{Ticket, WakerSlot};
