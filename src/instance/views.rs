//! The way from an instance to its report.

use super::Instance;
use crate::error::with_reserve;
use crate::heap;
use crate::views::Report;

impl Instance {
    /// A snapshot of where the memory is. It prints as tables.
    pub fn report(&self) -> Report {
        heap::outside(|| {
            with_reserve(|| Report::take(&self.0.account, &self.0.sizes, self.0.tuner.warning().into_iter().collect()))
        })
    }
}
