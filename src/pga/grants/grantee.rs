//! The part of a work area that the other areas look at.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::heap::Owner;
use crate::pga::spill::Spiller;

/// The part of an area that others look at.
pub(in crate::pga) struct Grantee {
    pub(in crate::pga) name: Box<str>,
    pub(in crate::pga) owner: Owner,
    /// The size of a manual area.
    pub(in crate::pga) fixed: Option<usize>,
    pub(in crate::pga) spiller: Arc<Spiller>,
    // These two change only under the lock.
    pub(super) grant: AtomicUsize,
    pub(super) index: AtomicUsize,
}

impl Grantee {
    pub(in crate::pga) fn new(name: &str, owner: Owner, fixed: Option<usize>, spiller: Spiller) -> Self {
        let [grant, index] = [fixed.unwrap_or(0), 0].map(AtomicUsize::new);
        Self { name: name.into(), owner, fixed, spiller: Arc::new(spiller), grant, index }
    }

    #[inline]
    pub(in crate::pga) fn grant(&self) -> usize {
        self.grant.load(Relaxed)
    }
}
