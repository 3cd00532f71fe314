//! What the crate's own operators need of an area.

use allocator_api2::vec::Vec;

use super::WorkArea;
use crate::budget::Refusal;
use crate::error::Error;
use crate::pga::temp::Segment;

/// A vector inside an area. It must grow only through [`WorkArea::make_room`], which can fail.
pub(in crate::pga) type Buffer<T = u8> = Vec<T, WorkArea>;

impl WorkArea {
    pub(in crate::pga) fn buffer<T>(&self, capacity: usize) -> Result<Buffer<T>, Error> {
        let mut buffer = Vec::new_in(self.clone());
        self.make_room(&mut buffer, capacity).map(|()| buffer)
    }

    /// Gives a buffer the capacity for `more` items.
    pub(in crate::pga) fn make_room<T>(&self, buffer: &mut Buffer<T>, more: usize) -> Result<(), Error> {
        let refusal = || self.owner().refusal().unwrap_or(Refusal::system(more.saturating_mul(size_of::<T>())));
        buffer.try_reserve_exact(more).map_err(|_| super::explain(refusal()))
    }

    pub(in crate::pga) fn segment(&self) -> Segment {
        Segment::new(&self.0.claim.spiller)
    }
}

/// Appends within the capacity, with one copy: the vector's own `extend_from_slice` goes byte by byte.
#[inline]
pub(in crate::pga) fn append(buffer: &mut Buffer, bytes: &[u8]) {
    buffer.spare_capacity_mut()[..bytes.len()].write_copy_of_slice(bytes);
    // SAFETY: those bytes lie within the capacity, and have just been written.
    unsafe { buffer.set_len(buffer.len() + bytes.len()) }
}
