//! The way from an instance to its tuner.

use super::Instance;
use crate::error::Error;

impl Instance {
    /// Takes one step of the tuner now, and returns whether it moved any memory.
    ///
    /// The background thread takes these steps by itself. To take them yourself, in a test or in a program without that
    /// thread, set the parameter `tuning_interval` to 0 and call this.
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
        self.follow_container();
        self.0.tuner.step(&self.0.sizes, 1.0)
    }

    /// Writes the sizes that the tuner has chosen to the file that the parameter `saved_sizes` names. The next start of
    /// the program begins from those sizes. The background thread also writes the file, a little after it has moved
    /// memory.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("granule-sizes-{}", std::process::id()));
    /// use granule::{Config, Instance};
    ///
    /// let memory = Instance::new(Config::new().saved_sizes(&path))?;
    /// memory.save_sizes()?;
    /// assert!(path.exists());
    /// # std::fs::remove_file(path).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If that parameter is not set, or the file cannot be replaced.
    pub fn save_sizes(&self) -> Result<(), Error> {
        self.0.tuner.save(&self.0.sizes, true)
    }
}
