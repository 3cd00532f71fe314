//! The figures for the memory that the process may count on.

/// The memory that the process may count on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Memory {
    pub(crate) bytes: usize,
    /// Whether a container sets it.
    pub(crate) contained: bool,
    /// Where the figure comes from, for the report.
    pub(crate) source: &'static str,
    /// The lower of `RLIMIT_AS` and `RLIMIT_DATA`, and its name for the report.
    pub(crate) address_limit: Option<(usize, &'static str)>,
}

/// The control group whose limit binds the process, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupUsage {
    /// What all of its processes hold, less the file cache and the kernel's caches, which the kernel can drop.
    pub(crate) held: usize,
    pub(crate) limit: usize,
}
