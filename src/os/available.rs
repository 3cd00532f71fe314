//! The figure for the memory that the process may count on.

/// The memory that the process may count on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Memory {
    pub(crate) bytes: usize,
    /// Whether a container sets it.
    pub(crate) contained: bool,
    /// Where the figure comes from, for the report.
    pub(crate) source: &'static str,
}
