//! One layer that keeps a web service within the memory target, for axum, hyper and tonic.
//!
//! ```
//! use axum::{Router, routing::get};
//! use granule::http::MemoryLayer;
//! use granule::{Config, GIB, MIB};
//!
//! #[global_allocator]
//! static ALLOC: granule::Granule = granule::Granule::new();
//!
//! # fn main() -> Result<(), granule::Error> {
//! granule::instance().configure(Config::new().target(256 * MIB).overflow_quota(4 * GIB as u64))?;
//! let app: Router = Router::new().route("/", get(async || "hello")).layer(MemoryLayer::new(8 * MIB));
//! # Ok(()) }
//! ```
//!
//! [`MemoryLayer`] says what happens to a request. The other types are those of the service that it makes.

mod layer;
mod reply;
mod request;
mod response;
mod service;

pub use layer::MemoryLayer;
pub use request::RequestBody;
pub use response::ResponseBody;
pub use service::{MemoryService, ResponseFuture};
