//! The shared area: pools and caches that any thread may use.

pub(crate) mod advice;
mod parts;
#[cfg(feature = "storage")]
mod storage;

#[cfg(feature = "storage")]
pub use storage::*;

use std::sync::Arc;

use crate::budget::sizes::Sizes;
use crate::budget::{Account, Kind, NO_LIMIT, Refusal};

/// An instance's SGA.
pub(crate) struct Sga {
    shared_pool: Account,
    pub(crate) account: Account,
}

impl Sga {
    pub(crate) fn open(instance: &Account, _sizes: &Arc<Sizes>) -> Result<Self, Refusal> {
        let account = instance.open(Kind::Area, Some("SGA".into()), NO_LIMIT)?;
        Ok(Self { shared_pool: account.open(Kind::Pool, Some("shared pool".into()), NO_LIMIT)?, account })
    }

    /// The pool in which shared sessions count, and its name.
    pub(crate) fn session_pool(&self) -> (&Account, &'static str) {
        (&self.shared_pool, "shared pool")
    }
}
