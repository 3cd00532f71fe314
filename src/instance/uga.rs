//! The way from an instance to its sessions.

use super::Instance;
use crate::uga::SessionBuilder;

impl Instance {
    /// Returns a builder for a [`Session`](crate::Session), which has an example. The name appears in reports and
    /// errors.
    pub fn session<'a>(&'a self, name: &'a str) -> SessionBuilder<'a> {
        SessionBuilder::new(&self.parts_in_use().areas, name)
    }
}
