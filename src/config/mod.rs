//! Parameters: the builder, the environment, and sizes as text.

mod size;
mod startup;

pub(crate) use size::Bytes;
pub use size::{GIB, KIB, MIB};
pub(crate) use startup::Startup;

/// The settings of an [`Instance`](crate::Instance).
///
/// ```
/// use granule::{Config, Instance, MIB};
///
/// let tenant = Instance::new(Config::new().name("acme").target(64 * MIB).limit(96 * MIB))?;
/// assert_eq!(tenant.limit(), Some(96 * MIB));
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Config {
    pub(crate) name: Option<String>,
    pub(crate) target: Option<usize>,
    pub(crate) limit: Option<usize>,
}

impl Config {
    /// The defaults: the process's default target, and no limit.
    pub fn new() -> Self {
        Self::default()
    }

    /// The instance's name in reports and errors.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// The bytes that the instance aims to stay under. Caches shrink and work areas spill for it.
    #[doc(alias = "MEMORY_TARGET")]
    pub fn target(mut self, bytes: usize) -> Self {
        self.target = Some(bytes);
        self
    }

    /// The bytes past which the instance refuses.
    #[doc(alias = "MEMORY_MAX_TARGET")]
    pub fn limit(mut self, bytes: usize) -> Self {
        self.limit = Some(bytes);
        self
    }
}
