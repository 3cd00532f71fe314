//! The tuner: it moves granules to where they save the most time.

pub use crate::budget::sizes::{Advice, ComponentSize, Outcome, Resize, ResizeReason};
