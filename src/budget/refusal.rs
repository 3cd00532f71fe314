//! How a charge treats a limit, and the record of a charge that was refused.

use super::tag::Tag;

pub(crate) const NO_LIMIT: usize = usize::MAX;

/// How a charge treats a limit that it would pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Refuse. At an instance's limit, also tell its largest session to end.
    Hard,
    /// Go ahead, and raise the alarm of whoever is at fault.
    Soft,
    /// Go ahead, and tell nobody: the excess lasts only a moment.
    Quiet,
}

impl Mode {
    #[inline]
    pub(crate) fn passes_limits(self) -> bool {
        self != Self::Hard
    }
}

/// Why a request failed. It is plain data; `Error::from` puts it into words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub(crate) requested: usize,
    /// The limit that was hit; `NO_LIMIT` if the account is closed, or the system refused.
    pub(crate) limit: usize,
    /// The account that refused, or [`Tag::NONE`] for the system.
    pub(crate) by: Tag,
}

impl Refusal {
    pub(crate) const fn system(requested: usize) -> Self {
        Self { requested, limit: NO_LIMIT, by: Tag::NONE }
    }

    pub(crate) const fn closed(by: Tag) -> Self {
        Self { requested: 0, limit: NO_LIMIT, by }
    }

    /// The same refusal, for the whole of a request that credit had covered in part.
    pub(crate) fn of(self, requested: usize) -> Self {
        Self { requested, ..self }
    }
}
