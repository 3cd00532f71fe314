//! The way from an instance to its HTTP layer.

use super::{Instance, instance};
use crate::http::MemoryLayer;

impl MemoryLayer {
    /// A layer that lets each request hold `limit` bytes, within the target of the process's instance.
    #[must_use]
    pub fn new(limit: usize) -> Self {
        Self::of(instance().parts_in_use().areas.clone(), limit)
    }

    /// Has the layer admit its requests into another instance, such as a tenant's.
    ///
    /// ```
    /// use granule::{Config, Instance, MIB};
    ///
    /// let tenant = Instance::new(Config::new().name("acme").target(64 * MIB))?;
    /// let layer = granule::http::MemoryLayer::new(8 * MIB).instance(&tenant);
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[must_use]
    pub fn instance(self, instance: &Instance) -> Self {
        self.with_areas(instance.parts_in_use().areas.clone())
    }
}
