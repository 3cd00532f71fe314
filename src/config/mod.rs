//! Parameters: one table, and the builder, the variables and the files that set it.

mod builder;
mod default_target;
mod environment;
mod file;
mod size;
mod spelling;
mod startup;
mod table;
mod tuning;
mod value;

pub use builder::Config;
pub(crate) use builder::invalid;
pub(crate) use default_target::{available, container_target, default_target};
pub(crate) use file::read_small;
pub(crate) use startup::Startup;
pub(crate) use table::Id;
pub use tuning::Tuning;
pub(crate) use value::Value;
