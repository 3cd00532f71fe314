//! Where a work area's size comes from.

use std::fmt;

use crate::error::{Error, ErrorKind};
use crate::units::Bytes;

/// Where the size of a [`WorkArea`](crate::WorkArea) comes from.
///
/// ```
/// use granule::{MIB, WorkAreaPolicy};
///
/// let policy = WorkAreaPolicy::Manual { size: 8 * MIB, retained: MIB };
/// let area = granule::instance().work_area("order by").policy(policy).open()?;
/// assert_eq!(area.grant(), 8 * MIB);
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "WORKAREA_SIZE_POLICY")]
pub enum WorkAreaPolicy {
    /// A share of the PGA aggregate target, which changes as other areas come and go.
    #[default]
    Automatic,
    /// A fixed size, whatever other areas do.
    Manual {
        /// The bytes past which the area spills.
        #[doc(alias = "SORT_AREA_SIZE", alias = "HASH_AREA_SIZE")]
        size: usize,
        /// The most bytes that a finished sort keeps while its result is read.
        #[doc(alias = "SORT_AREA_RETAINED_SIZE")]
        retained: usize,
    },
}

impl WorkAreaPolicy {
    pub(crate) fn check(self) -> Result<(), Error> {
        let invalid = |message: &dyn fmt::Display| Err(Error::new(ErrorKind::InvalidInput, message));
        match self {
            Self::Manual { size: 0, .. } => invalid(&"the size of a work area cannot be 0; give it in bytes"),
            Self::Manual { size, retained } if retained > size => {
                invalid(&format_args!("a work area of {} cannot retain {}; lower that", Bytes(size), Bytes(retained)))
            }
            _ => Ok(()),
        }
    }
}
