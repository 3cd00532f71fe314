//! What the crate's own operators need of an area.

use std::alloc::Layout;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;

use allocator_api2::vec::Vec;

use super::{WorkArea, explain};
use crate::budget::{Headroom, Mode, Refusal};
use crate::error::{Error, ErrorKind, with_reserve};
use crate::heap::Payer;
use crate::pga::grants::{Appetite, LEAST_BOUND};
use crate::pga::spill::Segment;
use crate::reservoir::SLICE;
use crate::units::Bytes;

/// The coarsest size classes are this far apart. A block that is too large for a class is rounded up to a slice.
const CLASSES_PER_DOUBLING: usize = 4;
/// No buffer is made smaller, however small its area is.
const LEAST_BUFFER: usize = 256;
/// A record may take this part of an area.
const RECORD_PART: usize = 3;
/// The finest size classes are this many bytes apart.
const CLASS_STEP: usize = 16;

/// A vector inside an area. It must grow only through [`WorkArea::make_room`], which can fail.
pub(in crate::pga) type AreaVec<T = u8> = Vec<T, WorkArea>;

/// Whether an operator has a way to go on without a buffer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pga) enum Necessity {
    Avoidable,
    /// It has nothing left to spill.
    Vital,
}

/// Appends within the capacity, with one copy: the vector's own `extend_from_slice` goes byte by byte.
#[inline]
pub(in crate::pga) fn append(buffer: &mut AreaVec, bytes: &[u8]) {
    buffer.spare_capacity_mut()[..bytes.len()].write_copy_of_slice(bytes);
    // SAFETY: those bytes lie within the capacity, and have just been written.
    unsafe { buffer.set_len(buffer.len() + bytes.len()) }
}

/// The most that a block of `bytes` is charged.
pub(in crate::pga) fn charged(bytes: usize) -> usize {
    bytes.saturating_add((bytes / CLASSES_PER_DOUBLING).min(SLICE) + CLASS_STEP)
}

/// A buffer's size: a power of two up to `bytes`, which the heap does not round up.
pub(in crate::pga) fn fitted(bytes: usize) -> usize {
    1 << bytes.max(LEAST_BUFFER).ilog2()
}

impl WorkArea {
    pub(in crate::pga) fn no_buffer<T>(&self) -> AreaVec<T> {
        Vec::new_in(self.clone())
    }

    /// A buffer that the operator can do without, by spilling or by taking a smaller one.
    pub(in crate::pga) fn buffer<T>(&self, capacity: usize) -> Result<AreaVec<T>, Error> {
        self.buffer_for(capacity, Necessity::Avoidable)
    }

    pub(in crate::pga) fn buffer_for<T>(&self, capacity: usize, necessity: Necessity) -> Result<AreaVec<T>, Error> {
        let mut buffer = self.no_buffer();
        self.make_room(&mut buffer, capacity, necessity).map(|()| buffer)
    }

    /// Gives a buffer the capacity for exactly `more` items more.
    pub(in crate::pga) fn make_room<T>(
        &self,
        buffer: &mut AreaVec<T>,
        more: usize,
        necessity: Necessity,
    ) -> Result<(), Error> {
        if buffer.try_reserve_exact(more).is_ok() {
            return Ok(());
        }
        let refusal = || self.owner().refusal().unwrap_or(Refusal::system(more.saturating_mul(size_of::<T>())));
        let mut larger = self.borrow(buffer.len().saturating_add(more), necessity).ok_or_else(|| explain(refusal()))?;
        larger.append(buffer);
        *buffer = larger;
        Ok(())
    }

    /// Takes a buffer out of room that other areas have been told to give back. Only an area's own operator can spill
    /// it, and that may be waiting for this one, so a limit above the area is passed until it does.
    #[cold]
    fn borrow<T>(&self, capacity: usize, necessity: Necessity) -> Option<AreaVec<T>> {
        let layout = Layout::array::<T>(capacity).ok().filter(|layout| self.0.spillable && layout.size() != 0)?;
        let Headroom { least, alone, tightest, .. } = self.owner().headroom();
        let most = if necessity == Necessity::Vital { alone } else { least };
        if tightest.is_none() || self.used().saturating_add(charged(layout.size())) > most.min(self.owner().limit()) {
            return None;
        }
        let block = with_reserve(|| Payer { tag: self.owner().tag(), mode: Mode::Quiet }.allocate(layout)).ok()?;
        // SAFETY: the block is a new one of the heap with the layout of `capacity` items, and an area frees any such.
        Some(unsafe { Vec::from_raw_parts_in(block.as_ptr().cast(), 0, capacity, self.clone()) })
    }

    pub(in crate::pga) fn segment(&self) -> Segment {
        Segment::new(&self.0.grantee.spiller)
    }
}

/// An operator's hold on its area, which is idle again once this is dropped.
pub(in crate::pga) struct Operator(WorkArea);

impl Operator {
    pub(in crate::pga) fn new(area: WorkArea, appetite: Appetite) -> Self {
        area.0.start_operating();
        let operator = Self(area);
        operator.declare(appetite, None, 0);
        operator
    }

    /// Says how it behaves from now on and what it would like, and waits for `needed` if that is due.
    pub(in crate::pga) fn declare(&self, appetite: Appetite, optimal: Option<usize>, needed: usize) {
        let core = &self.0.0;
        core.ask(Some(appetite).filter(|_| core.spillable), optimal, needed);
    }

    /// [`WorkArea::has_room`], which also notes the refusal of an area that cannot spill.
    pub(in crate::pga) fn fits(&self, bytes: usize) -> bool {
        if self.0.0.spillable { self.has_room(bytes) } else { self.admit(bytes).is_some() }
    }

    /// [`WorkArea::should_spill`] for an operator that asks before it takes more, and so needs no margin.
    #[inline]
    pub(in crate::pga) fn is_over_grant(&self) -> bool {
        self.0.0.spillable && !self.has_room(0)
    }

    /// Is called before spilling, with the size of the input so far.
    pub(in crate::pga) fn begin_spill(&self, appetite: Appetite, seen: u64) -> Result<(), Error> {
        let core = &self.0.0;
        if !core.spillable {
            return Err(explain(self.owner().refusal().unwrap_or_else(|| self.refuse(0))));
        }
        let expected = core.grants.standing(&core.grantee).0;
        self.declare(appetite, Some(usize::try_from(seen).unwrap_or(usize::MAX).max(expected)), 0);
        Ok(())
    }

    /// The most that it could ever hold, as of its last look at the limits.
    pub(in crate::pga) fn most(&self) -> usize {
        self.0.0.last.most.load(Relaxed).min(self.0.0.grantee.fixed.unwrap_or(usize::MAX))
    }

    /// The size to lay out buffers for: the grant, or what it is sure to get on asking.
    pub(in crate::pga) fn scale(&self) -> usize {
        let core = &self.0.0;
        core.grantee.grant().max(LEAST_BOUND.min(self.most())).min(core.last.cap.load(Relaxed))
    }

    /// What it may hold where it cannot give that back soon: its grant, but no more than an equal share of any limit.
    pub(in crate::pga) fn lasting_grant(&self) -> usize {
        if self.0.0.spillable { self.grant().min(self.owner().headroom().equal) } else { self.grant() }
    }

    pub(in crate::pga) fn retained(&self) -> usize {
        if self.0.0.spillable { self.0.0.retained } else { usize::MAX }
    }

    /// Two records must fit at once, beside the buffers.
    pub(in crate::pga) fn check_record(&self, len: usize) -> Result<(), Error> {
        if len <= self.most() / RECORD_PART { Ok(()) } else { self.check_large_record(len) }
    }

    #[cold]
    fn check_large_record(&self, len: usize) -> Result<(), Error> {
        // A limit may have risen since the last look.
        self.0.0.cap();
        if len <= self.most() / RECORD_PART {
            return Ok(());
        }
        let (name, len, most) = (&self.0.0.grantee.name, Bytes(len), Bytes(self.most()));
        let message =
            format_args!("a record of {len} is over a third of work area {name:?}, which has {most}; enlarge it");
        Err(Error::new(ErrorKind::LimitExceeded, message))
    }

    pub(in crate::pga) fn rest(&self) {
        self.0.0.go_idle();
        self.declare(self.0.0.appetite(), Some(0), 0);
    }
}

impl Deref for Operator {
    type Target = WorkArea;
    #[inline]
    fn deref(&self) -> &WorkArea {
        &self.0
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        self.rest();
    }
}

/// Keeps an operator from going on after a step that failed or panicked, and so may have lost records.
#[derive(Default)]
pub(in crate::pga) struct Fuse {
    blown: bool,
    cause: Option<Error>,
}

impl Fuse {
    #[inline]
    pub(in crate::pga) fn guard<T>(&mut self, step: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        if std::mem::replace(&mut self.blown, true) {
            return Err(self.cause());
        }
        step().inspect(|_| self.blown = false).inspect_err(|error| self.cause = Some(error.clone()))
    }

    #[cold]
    fn cause(&self) -> Error {
        self.cause
            .clone()
            .unwrap_or_else(|| Error::new(ErrorKind::InvalidState, "an earlier call panicked; start anew"))
    }
}
