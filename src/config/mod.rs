//! Parameters: one table, and the builder, the variables and the files that set it.

mod builder;
mod environment;
mod file;
mod size;
mod startup;
mod table;
mod tuning;
mod value;

pub use builder::Config;
pub(crate) use builder::invalid;
pub(crate) use file::read_small;
pub(crate) use startup::Startup;
pub(crate) use table::Id;
pub use tuning::Tuning;
pub(crate) use value::Value;
