//! The way from an instance to its sessions.

use super::Instance;
use crate::uga::SessionBuilder;

impl Instance {
    /// Starts to describe a [`Session`](crate::Session). The name stands in reports and errors.
    pub fn session<'a>(&'a self, name: &'a str) -> SessionBuilder<'a> {
        SessionBuilder::new(&self.0.areas, name)
    }
}
