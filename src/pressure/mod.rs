//! Getting back under a target: who must give way, and who waits for it.

mod errands;
mod relief;
mod rounds;

pub(crate) use errands::{resume, schedule};
pub(crate) use relief::{Reclaim, fill_line};
pub(crate) use rounds::{request_relief, watch};
