//! The manual's pages as documentation, so that `cargo test` compiles and runs their Rust snippets.
//!
//! Only rustdoc's test run compiles this file. `tests/manual` fails if a page with a snippet is missing here.

#[doc = include_str!("../README.md")]
mod readme {}

#[doc = include_str!("../docs/architecture.md")]
mod architecture {}

#[doc = include_str!("../docs/benchmarks.md")]
mod benchmarks {}

#[doc = include_str!("../docs/budget.md")]
mod budget {}

#[doc = include_str!("../docs/caches.md")]
mod caches {}

#[doc = include_str!("../docs/choosing.md")]
mod choosing {}

#[doc = include_str!("../docs/glossary.md")]
mod glossary {}

#[doc = include_str!("../docs/hosts.md")]
mod hosts {}

#[doc = include_str!("../docs/internals.md")]
mod internals {}

#[doc = include_str!("../docs/oracle-terms.md")]
mod oracle_terms {}

#[doc = include_str!("../docs/parameters.md")]
mod parameters {}

#[doc = include_str!("../docs/protocols.md")]
mod protocols {}

#[cfg(feature = "http")]
#[doc = include_str!("../docs/service.md")]
mod service {}

#[doc = include_str!("../docs/sessions.md")]
mod sessions {}

#[cfg(feature = "storage")]
#[doc = include_str!("../docs/storage.md")]
mod storage {}

#[doc = include_str!("../docs/tuning.md")]
mod tuning {}

#[doc = include_str!("../docs/verification.md")]
mod verification {}

#[doc = include_str!("../docs/work-areas.md")]
mod work_areas {}
