//! The way from an instance to its tuner.

use super::Instance;
use crate::error::Error;

impl Instance {
    /// Takes one step of the tuner now, and returns whether it moved any memory.
    ///
    /// The background thread takes these steps by itself. A test sets `tuning_interval` to 0 and calls
    /// this, and so does a program without that thread.
    ///
    /// ```
    /// use std::time::Duration;
    /// use granule::{Config, Instance, MIB};
    ///
    /// let memory = Instance::new(Config::new().target(64 * MIB).tuning_interval(Duration::ZERO))?;
    /// assert!(!memory.tune(), "nothing competes for memory yet");
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn tune(&self) -> bool {
        self.0.tuner.step(&self.0.sizes, 1.0)
    }

    /// Writes the tuned sizes to the `saved_sizes` file, from which the next start begins. The background
    /// thread does so too, a little after it has moved memory.
    ///
    /// # Errors
    /// If that parameter is not set, or the file cannot be replaced.
    pub fn save_sizes(&self) -> Result<(), Error> {
        self.0.tuner.save(&self.0.sizes, true)
    }
}
