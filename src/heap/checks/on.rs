//! The `checked` feature: a table of the live blocks, and a quarantine for freed ones.
//!
//! The table is apart from the heap, so no pointer is followed before it is known. A freed block is
//! filled with poison and held back from reuse. It is inspected whole when it leaves the quarantine,
//! which at the latest is when the process exits, and in part by the allocations until then.

use std::alloc::Layout;
use std::fmt;
use std::ptr::NonNull;

use allocator_api2::alloc::System;
use foldhash::fast::FixedState;
use hashbrown::HashMap;

use crate::heap::vacant::Vacant;
use crate::os;
use crate::sync::RawLock;

const POISON: u8 = 0xdd;
/// The quarantine's bounds. Its newest block stays whatever its size, and this much of it is poisoned.
const HELD_BLOCKS: usize = 4096;
const HELD_BYTES: usize = 16 << 20;
/// How much of a block an allocation inspects.
const GLANCE: usize = 256;

struct Freed {
    block: NonNull<u8>,
    size: usize,
    vacant: Vacant,
}

// SAFETY: it owns the block, which any thread may release.
unsafe impl Send for Freed {}

struct Checker {
    live: HashMap<usize, Layout, FixedState, System>,
    /// A ring. The blocks are numbered as they come, and `oldest..next` are in it.
    held: [Option<Freed>; HELD_BLOCKS],
    oldest: usize,
    next: usize,
    held_bytes: usize,
    allocations: usize,
}

static CHECKER: RawLock<Checker> = RawLock::new(Checker {
    live: HashMap::with_hasher_in(FixedState::with_seed(0), System),
    held: [const { None }; _],
    oldest: 0,
    next: 0,
    held_bytes: 0,
    allocations: 0,
});

#[cold]
fn fault(message: fmt::Arguments<'_>) -> ! {
    os::warn(message);
    std::process::abort()
}

impl Freed {
    fn inspect(&self, most: usize) {
        // SAFETY: the block is this value's, and `retire` has written these bytes.
        let bytes = unsafe { std::slice::from_raw_parts(self.block.as_ptr(), self.size.min(most)) };
        if bytes.iter().fold(0, |changed, byte| changed | (byte ^ POISON)) != 0 {
            let offset = bytes.iter().take_while(|&&byte| byte == POISON).count();
            fault(format_args!(
                "write after free: at offset {offset} of the {}-byte block at {:p}",
                self.size, self.block
            ));
        }
    }

    fn release(self) {
        self.inspect(HELD_BYTES);
        self.vacant.release_past_bins();
    }
}

impl Checker {
    fn take_oldest(&mut self) -> Option<Freed> {
        let freed = self.held[self.oldest % HELD_BLOCKS].take()?;
        (self.oldest, self.held_bytes) = (self.oldest.wrapping_add(1), self.held_bytes - freed.size);
        Some(freed)
    }
}

/// Notes a block that is about to be handed out.
pub(in crate::heap) fn enrol(block: NonNull<u8>, layout: Layout) {
    extern "C" fn inspect_all() {
        CHECKER.lock().held.iter().flatten().for_each(|freed| freed.inspect(HELD_BYTES));
    }
    unsafe extern "C" {
        safe fn atexit(hook: extern "C" fn()) -> std::ffi::c_int;
    }
    let mut checker = CHECKER.lock();
    if checker.live.capacity() == 0 {
        atexit(inspect_all);
    }
    if checker.live.try_reserve(1).is_err() {
        fault(format_args!("the system has no memory for the table of the `checked` feature"));
    }
    checker.live.insert(block.addr().get(), layout);
    checker.allocations = checker.allocations.wrapping_add(1);
    for number in [checker.next.wrapping_sub(1), checker.allocations] {
        checker.held[number % HELD_BLOCKS].iter().for_each(|freed| freed.inspect(GLANCE));
    }
}

/// Takes a block out of the table. It aborts unless the block is live, with this layout.
pub(in crate::heap) fn withdraw(block: NonNull<u8>, layout: Layout) {
    let (address, mut checker) = (block.addr().get(), CHECKER.lock());
    match checker.live.remove(&address) {
        Some(known) if known == layout => return,
        Some(known) => fault(format_args!(
            "wrong layout: the block at {block:p} has size {} and alignment {}, not size {} and alignment {}",
            known.size(),
            known.align(),
            layout.size(),
            layout.align()
        )),
        None => {}
    }
    if let Some(freed) = checker.held.iter().flatten().find(|freed| freed.block == block) {
        fault(format_args!("double free: the {}-byte block at {block:p} was freed before", freed.size));
    }
    match checker.live.iter().find(|&(&start, known)| address.wrapping_sub(start) < known.size()) {
        Some((start, _)) => fault(format_args!("foreign pointer: {block:p} is inside the block at {start:#x}")),
        None => fault(format_args!("foreign pointer, or a double free long after the first: no block is at {block:p}")),
    }
}

/// Puts a block into the quarantine, and releases the oldest ones to make room.
///
/// # Safety
/// `vacant` must be the memory of `block`, which had this layout.
pub(in crate::heap) unsafe fn retire(block: NonNull<u8>, layout: Layout, vacant: Vacant) {
    let size = layout.size();
    // SAFETY: the caller's promise.
    unsafe { block.write_bytes(POISON, size.min(HELD_BYTES)) };
    let mut checker = CHECKER.lock();
    while (checker.next.wrapping_sub(checker.oldest) == HELD_BLOCKS || checker.held_bytes + size > HELD_BYTES)
        && let Some(oldest) = checker.take_oldest()
    {
        drop(checker);
        oldest.release();
        checker = CHECKER.lock();
    }
    let number = checker.next;
    checker.held[number % HELD_BLOCKS] = Some(Freed { block, size, vacant });
    (checker.next, checker.held_bytes) = (number.wrapping_add(1), checker.held_bytes + size);
}

/// Releases all that is in the quarantine.
pub(in crate::heap) fn drain() {
    std::iter::from_fn(|| CHECKER.lock().take_oldest()).take(HELD_BLOCKS).for_each(Freed::release);
}

/// # Safety
/// As for `RawLock::hold_for_fork`.
pub(in crate::heap) unsafe fn hold_for_fork(held: bool) {
    // SAFETY: the caller's promise.
    unsafe { CHECKER.hold_for_fork(held) }
}
