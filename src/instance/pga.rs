//! The way from an instance to its work areas.

use super::Instance;
use crate::pga::{PgaStats, WorkAreaBuilder};

impl Instance {
    /// Starts to describe a [`WorkArea`](crate::WorkArea). The name stands in reports and errors.
    pub fn work_area<'a>(&'a self, name: &'a str) -> WorkAreaBuilder<'a> {
        WorkAreaBuilder::new(&self.0.areas.pga, name)
    }

    /// The open work areas, how the closed ones ended, and temp space.
    pub fn pga_stats(&self) -> PgaStats {
        self.0.areas.pga.stats()
    }
}
