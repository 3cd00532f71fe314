//! Lending a `bumpalo::Bump`.

use bumpalo::Bump;

use super::WorkArea;
use crate::budget::Mode;
use crate::heap;
use crate::pga::grants::Appetite;

/// The heap rounds a chunk up by a quarter at most, which is this part of the result.
const UNCOUNTED_PART: usize = 5;
/// Chunks double, so a bump has at most 16 that are large, and each of those is rounded up by 16 KiB at most.
const UNCOUNTED_MAX: usize = 256 << 10;

impl WorkArea {
    /// Runs `work` inside the area with a [`Bump`] whose allocation limit is what is left of the
    /// grant, so that code which takes `&Bump` stays within the budget. Past it, the `try_` methods
    /// fail and the others panic. The bump is freed when `work` returns.
    ///
    /// An automatic area that has not said what it [expects](Self::expect) asks for all that it can
    /// get, since the limit cannot rise later.
    ///
    /// ```
    /// let area = granule::instance().work_area("parse").limit(granule::MIB).open()?;
    /// area.with_bump(|bump| {
    ///     assert_eq!(bump.alloc_str("fits"), "fits");
    ///     assert!(bump.try_alloc_slice_fill_copy(2 * granule::MIB, 0u8).is_err());
    /// });
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn with_bump<R>(&self, work: impl FnOnce(&Bump) -> R) -> R {
        struct Restore<'a>(&'a WorkArea, usize);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.0.ask(Some(self.0.0.appetite()), Some(self.1), 0);
            }
        }
        let restore = Restore(self, self.0.grants.standing(&self.0.grantee).0);
        if restore.1 == 0 {
            self.0.ask(Some(Appetite::Hash), Some(usize::MAX), 0);
        }
        // bumpalo counts neither a chunk's footer nor what the heap rounds it up by.
        let room = self.grant().saturating_sub(self.used());
        let bump = Bump::new();
        bump.set_allocation_limit(Some(room - (room / UNCOUNTED_PART).min(UNCOUNTED_MAX)));
        let result = self.enter(|| work(&bump));
        // Another allocator's chunks are not seen, but they still count in the peak.
        if !heap::is_global() && self.owner().charge(bump.allocated_bytes(), Mode::Quiet).is_ok() {
            self.owner().uncharge(bump.allocated_bytes());
        }
        result
    }
}
