//! The way from an instance to its work areas.

use super::Instance;
use crate::pga::{PgaStats, WorkAreaBuilder};

impl Instance {
    /// Returns a builder for a [`WorkArea`](crate::WorkArea), which has an example. The name appears in reports and
    /// errors.
    pub fn work_area<'a>(&'a self, name: &'a str) -> WorkAreaBuilder<'a> {
        WorkAreaBuilder::new(&self.parts_in_use().areas.pga, name)
    }

    /// The figures of each open work area, how many of the closed ones had to spill, and the use of temp space.
    ///
    /// ```
    /// let memory = granule::instance();
    /// let _area = memory.work_area("order by").open()?;
    /// assert_eq!(memory.pga_stats().areas[0].name, "order by");
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn pga_stats(&self) -> PgaStats {
        self.0.areas.pga.stats()
    }
}
