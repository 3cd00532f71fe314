//! The way from an instance to its sessions.

use super::Instance;
use crate::uga::{ClosedSession, SessionBuilder};

impl Instance {
    /// Returns a builder for a [`Session`](crate::Session), which has an example. The name appears in reports and
    /// errors.
    pub fn session<'a>(&'a self, name: &'a str) -> SessionBuilder<'a> {
        SessionBuilder::new(&self.parts_in_use().areas, name)
    }

    /// Has `hook` called whenever one of this instance's sessions closes, in place of any earlier hook. It runs on the
    /// thread that closes the session, outside any session. A panic in it is reported as usual, and goes no further.
    ///
    /// ```
    /// let memory = granule::instance();
    /// memory.on_session_close(|closed| println!("{} took {} bytes", closed.name, closed.peak));
    /// drop(memory.session("alice").open()?);
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn on_session_close(&self, hook: impl Fn(&ClosedSession<'_>) + Send + Sync + 'static) {
        self.0.areas.on_close.set(hook);
    }
}
