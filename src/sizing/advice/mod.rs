//! The evidence on what more or less memory would be worth to each cache, and to the work areas.

mod consumer;
mod curve;
mod sampler;
mod stack;

pub(crate) use consumer::{Consumer, Trends};
pub(crate) use sampler::Sampler;
