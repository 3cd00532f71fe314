//! The way from an instance to its report.

use super::Instance;
use crate::heap;
use crate::views::Report;

impl Instance {
    /// Takes a snapshot of where the instance's memory is. The report prints as tables.
    ///
    /// ```
    /// let memory = granule::instance();
    /// let _session = memory.session("alice").open()?;
    /// let report = memory.report();
    /// assert_eq!(report.sessions[0].name, "alice");
    /// println!("{report}");
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn report(&self) -> Report {
        self.follow_container();
        let parts = &*self.0;
        heap::bookkeeping(|| {
            let warnings = parts.tuner.warning().into_iter().chain(parts.follower.warning()).collect();
            Report::take(&parts.account, &parts.areas, &parts.sizes, &parts.presence, warnings)
        })
    }
}
