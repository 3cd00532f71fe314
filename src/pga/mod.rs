//! The private area: arenas, work areas, and the temp space that they spill to.

mod arena;

pub use arena::*;

use std::sync::Arc;

use crate::budget::sizes::Sizes;
use crate::budget::{Account, Refusal};

/// An instance's PGA.
pub(crate) struct Pga {
    pub(crate) account: Account,
}

impl Pga {
    pub(crate) fn open(_instance: &Account, account: Account, _sizes: &Arc<Sizes>) -> Result<Self, Refusal> {
        Ok(Self { account })
    }
}
