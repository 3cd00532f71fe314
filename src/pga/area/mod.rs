//! The work area's handle: an owner of blocks, with a grant.

mod builder;
#[cfg(feature = "bumpalo")]
mod bump;
mod core;
mod operator;

use std::alloc::Layout;
use std::fmt;
use std::ptr::NonNull;
use std::sync::Arc;

pub use builder::WorkAreaBuilder;
pub(super) use operator::{AreaVec, Fuse, Necessity, Operator, append, charged, fitted};

use self::core::AreaCore;
use super::stats::WorkAreaStats;
use crate::budget::{NO_LIMIT, Refusal};
use crate::error::Error;
use crate::heap::{self, Owner, RawAllocator, explain};

/// The memory of one sort, join or other operator. When the operator needs more than the area may hold, it *spills*: it
/// writes some of its data to temp space, and frees that memory.
///
/// An area is an [`Allocator`](allocator_api2::alloc::Allocator), and inside [`enter`](Self::enter) it also counts
/// plain allocations. Its *grant* is the bytes that it may hold for now. The operator calls
/// [`should_spill`](Self::should_spill) as it goes, to learn whether it has passed the grant. Passing the grant does
/// not make an allocation fail, unless the area is [unspillable](WorkAreaBuilder::unspillable). Passing a limit does.
///
/// ```
/// # #[global_allocator] static ALLOC: granule::Granule = granule::Granule::new();
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::collections::BTreeSet;
/// use std::io::Write;
///
/// let area = granule::instance().work_area("distinct").limit(256 * granule::KIB).open()?;
/// let (mut seen, mut spill) = (BTreeSet::new(), area.spill());
/// for number in 0..100_000u64 {
///     area.enter(|| seen.insert(number));
///     if area.should_spill() {
///         std::mem::take(&mut seen).iter().try_for_each(|number| spill.write_all(&number.to_le_bytes()))?;
///     }
/// }
/// assert_eq!(area.stats().passes, granule::report::Passes::OnePass);
/// # Ok(()) }
/// ```
///
/// A clone is another handle. The area closes when the last one is dropped. Each arena, spill and operator that is made
/// from the area holds a handle.
#[derive(Clone)]
#[doc(alias = "SQL work area")]
pub struct WorkArea(Arc<AreaCore>);

static_assertions::assert_impl_all!(WorkArea: Send, Sync);

// A panic leaves an area's counts right.
impl std::panic::UnwindSafe for WorkArea {}
impl std::panic::RefUnwindSafe for WorkArea {}

impl WorkArea {
    #[inline]
    pub(super) fn owner(&self) -> &Owner {
        &self.0.grantee.owner
    }

    /// Runs `work` with this thread's plain allocations charged to the area, as
    /// [`Session::enter`](crate::Session::enter) does. They are never refused.
    #[inline]
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        self.owner().enter(work)
    }

    /// Says how many bytes the operator needs in order not to spill. The area gets as much of that grant as it can have
    /// without waiting.
    ///
    /// If you never call this, the area is taken to need the most that it has asked for so far. `expect(0)` makes the
    /// area idle again, and gives its grant to the other areas.
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let area = granule::instance().work_area("join").limit(8 * MIB).open()?;
    /// area.expect(2 * MIB);
    /// assert!(area.grant() >= 2 * MIB);
    /// area.expect(0);
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn expect(&self, bytes: usize) {
        if bytes == 0 {
            self.0.go_idle();
        }
        self.0.ask(None, Some(bytes), 0);
    }

    /// The bytes that the area may hold now. Under the automatic policy that changes as it runs.
    /// It is never more than its share of any limit above it.
    pub fn grant(&self) -> usize {
        self.0.grantee.grant().min(self.0.cap())
    }

    /// Whether the area holds more than it can be granted or is near a limit, so that its operator should spill now.
    /// While the area is within its grant this costs a few loads, so you can call it for each row. It is always false
    /// for an area that cannot spill. [`WorkArea`] has an example.
    #[inline]
    pub fn should_spill(&self) -> bool {
        self.0.spillable && !self.0.surely_fits(0) && self.0.must_spill()
    }

    /// Whether `bytes` more fit into the grant. If they do not, the area first asks for a larger grant. It may then
    /// wait for areas on other threads to spill, for no longer than its [`patience`](WorkAreaBuilder::patience).
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let area = granule::instance().work_area("join").limit(8 * MIB).open()?;
    /// assert!(area.has_room(MIB));
    /// assert!(!area.has_room(9 * MIB));
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        self.0.surely_fits(bytes) || self.0.widen(bytes, 0)
    }

    /// [`has_room`](Self::has_room) for an operator that cannot go on without the room, and so wants an error. It
    /// raises the grant, and allocates nothing. An area that cannot spill does this by itself for each block that it
    /// allocates.
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let area = granule::instance().work_area("join").limit(8 * MIB).open()?;
    /// area.reserve(MIB)?;
    /// assert!(area.grant() >= MIB && area.used() == 0);
    /// assert!(area.reserve(9 * MIB).is_err());
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::LimitExceeded`](crate::ErrorKind::LimitExceeded), with the largest holders, if the
    /// bytes do not fit or other areas have not spilled in time.
    pub fn reserve(&self, bytes: usize) -> Result<(), Error> {
        if self.has_room(bytes) { Ok(()) } else { Err(explain(self.refuse(bytes))) }
    }

    /// Notes why there is no grant for `requested` more bytes.
    #[cold]
    fn refuse(&self, requested: usize) -> Refusal {
        let (core, owner) = (&*self.0, self.owner());
        let (own, needed) =
            (owner.limit().min(core.grantee.fixed.unwrap_or(NO_LIMIT)), self.used().saturating_add(requested));
        let (limit, by) = match core.limit_in_the_way(needed) {
            _ if needed > own => (own, owner.tag()),
            Some(Refusal { limit, by, .. }) => (limit, by),
            None => (core.grants.standing(&core.grantee).1, core.grants.account),
        };
        let refusal = Refusal { requested, limit: limit.min(NO_LIMIT - 1), by };
        owner.note(refusal);
        refusal
    }

    /// Why the area last returned `AllocError` or failed [`reserve`](Self::reserve), if it has.
    pub fn last_refusal(&self) -> Option<Error> {
        self.owner().refusal().map(explain)
    }

    /// The bytes that the area holds: its live blocks, each rounded up to its size class.
    pub fn used(&self) -> usize {
        self.owner().used()
    }

    /// The most that the area has been charged.
    pub fn peak(&self) -> usize {
        self.owner().peak()
    }

    /// The most bytes that the area may hold, if there is a limit.
    pub fn limit(&self) -> Option<usize> {
        Some(self.owner().limit()).filter(|&limit| limit != NO_LIMIT)
    }

    /// Changes the limit. If the area holds more than that, [`should_spill`](Self::should_spill) becomes true.
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let area = granule::instance().work_area("join").limit(8 * MIB).open()?;
    /// let _rows = granule::allocator_api2::vec![in &area; 0u8; 2 * MIB];
    /// area.set_limit(MIB);
    /// assert!(area.should_spill());
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn set_limit(&self, bytes: usize) {
        self.owner().settle();
        self.owner().set_limit(bytes);
        self.0.ask(None, None, 0);
    }

    /// Removes the limit.
    pub fn remove_limit(&self) {
        self.set_limit(NO_LIMIT);
    }

    /// The area's sizes, and what it has spilled.
    pub fn stats(&self) -> WorkAreaStats {
        self.owner().settle();
        heap::outside(|| self.0.grants.area_stats(&self.0.grantee))
    }

    /// Lets a block through unless the area cannot spill and cannot be granted it.
    #[inline]
    pub(super) fn admit(&self, bytes: usize) -> Option<()> {
        (self.0.spillable || bytes == 0 || self.has_room(bytes)).then_some(()).ok_or_else(|| self.refuse(bytes)).ok()
    }
}

// SAFETY: each call is the owner's, or fails and leaves the block as it was.
unsafe impl RawAllocator for WorkArea {
    #[inline]
    fn raw_allocate(&self, layout: Layout, zeroed: bool) -> Option<NonNull<u8>> {
        self.admit(layout.size())?;
        self.owner().raw_allocate(layout, zeroed)
    }

    #[inline]
    unsafe fn raw_free(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.owner().raw_free(block, layout) }
    }

    #[inline]
    unsafe fn raw_resize(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<u8>> {
        self.admit(new.size().saturating_sub(old.size()))?;
        // SAFETY: the caller's promise.
        unsafe { self.owner().raw_resize(block, old, new) }
    }
}

heap::allocator!([] WorkArea, |this| this);

impl fmt::Debug for WorkArea {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = out.debug_struct("WorkArea");
        out.field("name", &self.0.grantee.name).field("used", &self.used()).field("grant", &self.grant()).finish()
    }
}
