//! Snapshots of where the memory is.

mod report;

pub use report::Report;
