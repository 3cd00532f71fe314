//! Why a file cannot stand behind memory.

use std::{fmt, io};

/// It is plain data, so that the allocator can keep it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(dead_code, reason = "each back end has some of the causes")]
pub(crate) enum Unfit {
    /// The system's number for the error.
    System(i32),
    InMemory,
    CannotReserve,
    Quota,
    NoAddresses,
    Unsupported,
}

impl fmt::Display for Unfit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::System(number) => return io::Error::from_raw_os_error(*number).fmt(out),
            Self::InMemory => "the folder is in RAM",
            Self::CannotReserve => "its file system cannot set room aside for later writes",
            Self::Quota => "overflow_quota is used up",
            Self::NoAddresses => "the system refused the address space",
            Self::Unsupported => "it works only on Linux",
        })
    }
}
