//! Sessions, pools and arenas at their edges.

use std::alloc::Layout;

use granule::allocator_api2::alloc::Allocator;
use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Arena, KIB};

use crate::tenant;

#[test]
fn every_handle_refuses_absurd_sizes_and_alignments() {
    let (memory, arena) = (tenant(), Arena::new());
    let (session, pool) = (memory.session("alice").open().unwrap(), memory.pool("queue").min_size(1).open().unwrap());
    let handles: [&dyn Allocator; 5] = [&session, &pool, memory.shared_pool(), memory.large_pool(), &&arena];
    let most = isize::MAX as usize;
    for handle in handles {
        for (size, align) in [(most, 1), (most - 4095, 4096), (1, most / 2 + 1), (most / 2 + 1, most / 2 + 1)] {
            assert!(handle.allocate_zeroed(Layout::from_size_align(size, align).unwrap()).is_err());
        }
        let empty = handle.allocate(Layout::from_size_align(0, most + 1).unwrap()).unwrap();
        assert_eq!(empty.addr().get(), most + 1);
        let mut bytes = VecIn::new_in(handle);
        bytes.resize(100 * KIB, 7u8);
        assert!(bytes.try_reserve_exact(most - bytes.len()).is_err() && bytes.iter().all(|&byte| byte == 7));
    }
    for len in [most, usize::MAX] {
        assert!(pool.permanent(len).is_err() && memory.shared_pool().recreatable(len, |_| ()).is_err());
    }
}

#[test]
fn an_initialiser_that_fails_gives_back_nothing_that_it_allocated_itself() {
    let arena = Arena::new();
    for len in [1, 100, 100 * KIB] {
        let mut kept = VecIn::new_in(&arena);
        let fill = |_| {
            kept.resize(len, 7u8);
            Err::<u8, _>(arena.alloc_slice_fill_copy(len, 8u8))
        };
        let escaped = arena.alloc_slice_try_fill_with(len, fill).unwrap_err();
        VecIn::new_in(&arena).resize(3 * len, 0u8);
        assert!(kept.iter().all(|&byte| byte == 7) && escaped.iter().all(|&byte| byte == 8));
    }
}

#[test]
fn a_dedicated_session_may_be_closed_from_inside_and_outlive_its_instance() {
    let session = tenant().session("alice").open().unwrap();
    let dedicated = session.dedicate().unwrap();
    let (mut text, arena) = session.enter(|| {
        let text = "pear".repeat(100);
        session.close();
        (text, Arena::new())
    });
    drop((session, dedicated));
    text.push_str(arena.alloc_str(&"pear".repeat(100 * KIB)));
    assert!(text.as_bytes().chunks(4).all(|word| word == b"pear"));
}

#[test]
fn a_chunk_whose_filling_panics_can_be_filled_again_and_its_pin_outlives_it() {
    let memory = tenant();
    let chunk = memory.shared_pool().recreatable(100, |_| ()).unwrap();
    memory.shared_pool().flush();
    assert!(std::panic::catch_unwind(|| drop(chunk.pin_or_recreate(|_| panic!("the filling fails")))).is_err());
    let bytes = chunk.pin_or_recreate(|bytes| bytes.fill(7)).unwrap().into_owned();
    drop((chunk, memory));
    assert_eq!(*bytes, [7; 100]);
}
