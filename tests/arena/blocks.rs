//! Values, growth, scopes and the scratch arena.

use std::alloc::Layout;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Arena, ErrorKind, MIB};

#[test]
fn every_kind_of_value_arrives_whole() {
    let arena = Arena::default();
    assert_eq!(*arena.alloc_with(|| *arena.alloc(7) + 1), 8);
    assert_eq!(arena.alloc_try_with(|| "5".parse::<u8>()), Ok(&mut 5));
    assert_eq!(arena.try_alloc_str("pêche").unwrap(), "pêche");
    assert_eq!(arena.alloc_slice_clone(&[Some(1), None]), [Some(1), None]);
    assert_eq!(arena.alloc_slice_fill_with(3, |index| index * 2), [0, 2, 4]);
    assert_eq!(arena.alloc_slice_fill_copy(2, 'x'), ['x'; 2]);
    assert_eq!(arena.alloc_slice_fill_clone(2, &"y"), ["y"; 2]);
    assert_eq!(arena.alloc_slice_fill_default::<u128>(2), [0; 2]);
    assert_eq!(arena.alloc_slice_fill_iter((1..4).rev()), [3, 2, 1]);
}

#[test]
fn empty_blocks_are_aligned_and_take_nothing() {
    let arena = Arena::new();
    for align in (0..30).map(|power| 1 << power) {
        assert!(arena.alloc_layout(Layout::from_size_align(0, align).unwrap()).addr().get().is_multiple_of(align));
    }
    assert_eq!((arena.alloc_str("").len(), arena.alloc_slice_fill_copy(1000, ()).len()), (0, 1000));
    assert_eq!(arena.used(), 0);
}

#[test]
fn absurd_sizes_are_errors() {
    let arena = Arena::new();
    for _empty_then_in_use in 0..2 {
        let room = arena.chunk_capacity();
        for align in [1, 8, 4096, 1 << (usize::BITS - 2)] {
            let layout = Layout::from_size_align(isize::MAX as usize - (align - 1), align).unwrap();
            assert_eq!(arena.try_alloc_layout(layout).unwrap_err().kind(), ErrorKind::OutOfMemory);
            assert!(granule::allocator_api2::alloc::Allocator::allocate(&&arena, layout).is_err());
        }
        assert!(arena.try_alloc_slice_fill_copy(usize::MAX, 0u64).is_err());
        assert_eq!(arena.chunk_capacity(), room);
        arena.alloc(1);
    }
    assert!(Arena::try_with_capacity(usize::MAX).is_err());
}

#[test]
fn an_iterator_that_overstates_its_length_panics() {
    struct Liar;
    impl Iterator for Liar {
        type Item = String;
        fn next(&mut self) -> Option<String> {
            None
        }
    }
    impl ExactSizeIterator for Liar {
        fn len(&self) -> usize {
            3
        }
    }
    assert!(catch_unwind(|| Arena::new().alloc_slice_fill_iter(Liar).len()).is_err());
}

#[test]
fn the_last_block_grows_in_place_while_values_are_added() {
    let arena = Arena::with_capacity(64 << 10);
    let mut list = VecIn::new_in(&arena);
    list.push(arena.alloc(0));
    let (start, held) = (list.as_ptr(), arena.used());
    (1..4000).for_each(|number| list.push(arena.alloc(number)));
    assert_eq!((list.as_ptr(), arena.used()), (start, held));
    assert!(list.iter().map(|number| **number).eq(0..4000));
}

#[test]
fn large_vectors_leave_no_copies_behind() {
    let arena = Arena::new();
    let (mut first, mut second) = (VecIn::new_in(&arena), VecIn::new_in(&arena));
    for number in 0..MIB as u32 {
        first.push(number);
        second.push(!number);
    }
    assert!(first.iter().zip(&second).map(|(a, b)| a & !b).eq(0..MIB as u32));
    assert!(arena.used() <= 8 * MIB + MIB / 8, "{arena:?}");
    drop((first, second));
    assert!(arena.used() <= MIB / 8, "{arena:?}");
}

#[test]
fn scopes_rewind_and_the_outer_arena_stays_usable() {
    let arena = Arena::new();
    let round = |number: u64| {
        &*arena.scope(|inner| {
            let ones = inner.alloc_slice_fill_copy(5000, 1u64);
            inner.scope(|innermost| innermost.alloc_slice_fill_copy(5000, 2u64).len());
            arena.alloc(ones.iter().sum::<u64>() + number)
        })
    };
    let kept: Vec<_> = (0..1000).map(round).collect();
    assert!(kept.into_iter().copied().eq(5000..6000));
    assert!(arena.used() <= 256 << 10, "{arena:?}");
}

#[test]
fn a_panic_rewinds_a_scope() {
    let mut arena = Arena::new();
    arena.set_retained(0);
    let fail = || arena.scope(|inner| assert!(inner.alloc_slice_fill_copy(MIB, 0u8).is_empty()));
    assert!(catch_unwind(AssertUnwindSafe(fail)).is_err());
    assert_eq!(arena.used(), 0);
}

#[test]
fn scratch_nests_and_reuses_its_memory() {
    fn descend(depth: u8) {
        Arena::scratch(|arena| {
            let mine = arena.alloc_slice_fill_copy(3000, depth);
            if depth > 0 {
                descend(depth - 1);
            }
            assert_eq!(mine, [depth; 3000]);
        });
    }
    descend(100);
    let address = || Arena::scratch(|arena| std::ptr::from_mut(arena.alloc(1)).addr());
    assert_eq!(address(), address());
}

#[test]
fn a_limit_on_scratch_ends_with_the_call() {
    Arena::scratch(|arena| {
        arena.set_limit(100);
        assert!(arena.try_alloc([0u8; 200]).is_err());
    });
    assert!(Arena::scratch(|arena| arena.try_alloc([0u8; 200]).is_ok()));
}

#[test]
fn scratch_works_while_a_thread_exits() {
    struct Late(mpsc::Sender<usize>);
    impl Drop for Late {
        fn drop(&mut self) {
            self.0.send(Arena::scratch(|arena| arena.alloc_str("late").len())).unwrap();
        }
    }
    thread_local!(static LATE: std::cell::Cell<Option<Late>> = const { std::cell::Cell::new(None) });
    let (sender, receiver) = mpsc::channel();
    let thread = std::thread::spawn(|| {
        LATE.set(Some(Late(sender)));
        Arena::scratch(|arena| *arena.alloc(1))
    });
    assert_eq!((thread.join().unwrap(), receiver.recv()), (1, Ok(4)));
}
