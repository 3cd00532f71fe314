//! The modes of tuning.

/// What sets the sizes of an instance's components.
///
/// ```
/// use granule::{Config, Instance, MIB, Tuning};
///
/// let fixed = Instance::new(Config::new().tuning(Tuning::Manual).shared_pool_size(32 * MIB))?;
/// assert!(fixed.report().components.iter().all(|component| !component.tuned));
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Tuning {
    /// The instance has one target, and the tuner moves memory between the SGA and the PGA.
    #[doc(alias = "AMM")]
    Automatic,
    /// The SGA and the PGA each have a target, and the tuner moves memory only among the SGA's components.
    #[doc(alias = "ASMM")]
    SharedAutomatic,
    /// Each component keeps its size.
    Manual,
}

impl Tuning {
    pub(crate) const ALL: [Self; 3] = [Self::Automatic, Self::SharedAutomatic, Self::Manual];
    pub(super) const WORDS: &[&[&str]] = &[&["automatic", "auto", "on"], &["shared_automatic"], &["manual", "off"]];
}
