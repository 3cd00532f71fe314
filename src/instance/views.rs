//! The way from an instance to its report.

use super::Instance;
use crate::heap;
use crate::views::Report;

impl Instance {
    /// A snapshot of where the memory is. It prints as tables.
    pub fn report(&self) -> Report {
        let parts = &*self.0;
        heap::bookkeeping(|| {
            Report::take(&parts.account, &parts.areas, &parts.sizes, Vec::from_iter(parts.tuner.warning()))
        })
    }
}
