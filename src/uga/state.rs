//! Typed state that lives as long as its session.

use std::any::Any;
use std::sync::Arc;

use super::Session;
use super::parts::Values;
use crate::error::Error;

impl Values {
    fn get<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.0.iter().find(|value| value.is::<T>())?.clone().downcast().ok()
    }
}

impl Session {
    pub(crate) fn existing_state<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.0.inner.lock().values.get()
    }

    /// The session's one value of type `T`. The first call makes it with `init`, inside the session.
    /// If two threads race to be first, one value is kept and both get it.
    ///
    /// The session lets go of the value when it closes. A value that holds a handle of its own
    /// session keeps it open until [`close`](Self::close).
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    ///
    /// #[derive(Default)]
    /// struct Calls(AtomicU32);
    ///
    /// let session = granule::instance().session("alice").open()?;
    /// session.state(Calls::default)?.0.fetch_add(1, Relaxed);
    /// assert_eq!(session.state(Calls::default)?.0.load(Relaxed), 1);
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the session is closed.
    #[doc(alias = "package state")]
    pub fn state<T: Any + Send + Sync>(&self, init: impl FnOnce() -> T) -> Result<Arc<T>, Error> {
        if let Some(value) = self.existing_state() {
            return Ok(value);
        }
        self.ensure_open()?;
        self.enter(|| {
            let made = Arc::new(init());

            let mut inner = self.0.inner.lock();
            self.ensure_open()?;
            Ok(inner.values.get().unwrap_or_else(|| {
                inner.values.0.push(made.clone());
                made.clone()
            }))
        })
    }
}
