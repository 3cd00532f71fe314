//! Values, slices and strings, each in a form that panics and in one that returns an error.
#![allow(clippy::mut_from_ref, reason = "each call returns a new block")]

use std::alloc::Layout;
use std::convert::Infallible;
use std::ptr::NonNull;

use super::Arena;
use super::bump::End;
use crate::budget::{Mode, Refusal};
use crate::error::Error;
use crate::heap::calls;

/// Defines both forms of a method. The body is an `Option`, in terms of the arena and a [`Mode`].
macro_rules! both_forms {
    ($(
        $(#[$doc:meta])+
        fn $name:ident, $try_name:ident [$($generics:tt)*] ($($argument:ident: $type:ty),*) -> $result:ty
            = |$arena:ident, $mode:ident| $body:expr;
    )+) => {$(
        $(#[$doc])+
        ///
        /// # Panics
        #[doc = concat!("If a limit or the system refuses; see [`", stringify!($try_name), "`](Self::", stringify!($try_name), ").")]
        #[inline(always)]
        #[track_caller]
        pub fn $name<$($generics)*>(&self, $($argument: $type),*) -> $result {
            let ($arena, $mode) = (self, Mode::Soft);
            match $body {
                Some(made) => made,
                None => self.fail(),
            }
        }

        #[doc = concat!("The fallible form of [`", stringify!($name), "`](Self::", stringify!($name), ").")]
        ///
        /// # Errors
        /// If the arena's limit, that of its session or work area, or the system refuses.
        #[inline(always)]
        pub fn $try_name<$($generics)*>(&self, $($argument: $type),*) -> Result<$result, Error> {
            let ($arena, $mode) = (self, Mode::Hard);
            $body.ok_or_else(|| self.error())
        }
    )+};
}

impl Arena {
    both_forms! {
        /// Moves a value into the arena. It is never dropped.
        ///
        /// ```
        /// let arena = granule::Arena::new();
        /// let count = arena.alloc(1);
        /// *count += 1;
        /// assert_eq!(*count, 2);
        /// ```
        fn alloc, try_alloc [T] (value: T) -> &mut T = |arena, mode| arena.value(mode, || value);

        /// Makes room for a value, and then calls `make`. In that order, the compiler can often build a large value in
        /// place, and not on the stack.
        ///
        /// ```
        /// let arena = granule::Arena::new();
        /// let page = arena.alloc_with(|| [0u8; 4096]);
        /// assert_eq!(page.len(), 4096);
        /// ```
        fn alloc_with, try_alloc_with [T] (make: impl FnOnce() -> T) -> &mut T = |arena, mode| arena.value(mode, make);

        /// Moves the value that `make` returns into the arena. If `make` fails, no room is taken.
        ///
        /// ```
        /// let arena = granule::Arena::new();
        /// assert_eq!(arena.alloc_try_with(|| "42".parse::<u32>()), Ok(&mut 42));
        /// assert!(arena.alloc_try_with(|| "x".parse::<u32>()).is_err());
        /// ```
        fn alloc_try_with, try_alloc_try_with [T, E] (make: impl FnOnce() -> Result<T, E>) -> Result<&mut T, E>
            = |arena, mode| make().map_or_else(|error| Some(Err(error)), |value| arena.value(mode, || value).map(Ok));

        /// Copies a string into the arena.
        fn alloc_str, try_alloc_str [] (text: &str) -> &mut str = |arena, mode| arena.text(mode, text);

        /// Copies a slice into the arena.
        fn alloc_slice_copy, try_alloc_slice_copy [T: Copy] (items: &[T]) -> &mut [T]
            = |arena, mode| arena.copy(mode, items);

        /// Clones a slice into the arena.
        fn alloc_slice_clone, try_alloc_slice_clone [T: Clone] (items: &[T]) -> &mut [T]
            = |arena, mode| arena.fill(mode, items.len(), |index| items[index].clone());

        /// Makes a slice of `len` items, by calling `make` with the index of each.
        ///
        /// ```
        /// let arena = granule::Arena::new();
        /// assert_eq!(arena.alloc_slice_fill_with(4, |index| index * index), [0, 1, 4, 9]);
        /// ```
        fn alloc_slice_fill_with, try_alloc_slice_fill_with [T] (len: usize, make: impl FnMut(usize) -> T) -> &mut [T]
            = |arena, mode| arena.fill(mode, len, make);

        /// Makes a slice of `len` items, by calling `make` with the index of each, and stops at its first error. The
        /// slice's room is then given back, unless something that can grow, such as a vector, was allocated after it.
        ///
        /// ```
        /// let arena = granule::Arena::new();
        /// let words = ["1", "2", "x"];
        /// let parse = |index: usize| words[index].parse::<u32>();
        /// assert_eq!(arena.alloc_slice_try_fill_with(2, parse).unwrap(), [1, 2]);
        /// assert!(arena.alloc_slice_try_fill_with(3, parse).is_err());
        /// ```
        fn alloc_slice_try_fill_with, try_alloc_slice_try_fill_with [T, E]
            (len: usize, make: impl FnMut(usize) -> Result<T, E>) -> Result<&mut [T], E>
            = |arena, mode| arena.try_fill(mode, End::Bottom, len, make);

        /// Makes a slice of `len` copies of a value.
        fn alloc_slice_fill_copy, try_alloc_slice_fill_copy [T: Copy] (len: usize, value: T) -> &mut [T]
            = |arena, mode| arena.fill(mode, len, |_| value);

        /// Makes a slice of `len` clones of a value.
        fn alloc_slice_fill_clone, try_alloc_slice_fill_clone [T: Clone] (len: usize, value: &T) -> &mut [T]
            = |arena, mode| arena.fill(mode, len, |_| value.clone());

        /// Makes a slice of `len` default values.
        fn alloc_slice_fill_default, try_alloc_slice_fill_default [T: Default] (len: usize) -> &mut [T]
            = |arena, mode| arena.fill(mode, len, |_| T::default());

        /// Collects an iterator into a slice. Both forms panic if it ends before its stated length.
        ///
        /// ```
        /// let arena = granule::Arena::new();
        /// assert_eq!(arena.alloc_slice_fill_iter(["fig", "pear"].iter().map(|word| word.len())), [3, 4]);
        /// ```
        fn alloc_slice_fill_iter, try_alloc_slice_fill_iter [T]
            (items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>) -> &mut [T]
            = |arena, mode| arena.collect(mode, items.into_iter());

        /// Makes room for a layout, and leaves it uninitialised.
        ///
        /// ```
        /// let arena = granule::Arena::new();
        /// let block = arena.alloc_layout(std::alloc::Layout::from_size_align(100, 64).unwrap());
        /// assert_eq!(block.addr().get() % 64, 0);
        /// ```
        fn alloc_layout, try_alloc_layout [] (layout: Layout) -> NonNull<u8>
            = |arena, mode| arena.0.take(layout, End::Top, mode);
    }

    #[inline(always)]
    fn value<T>(&self, mode: Mode, make: impl FnOnce() -> T) -> Option<&mut T> {
        let mut block = self.0.take(Layout::new::<T>(), End::Top, mode)?.cast();
        // SAFETY: the block is new, fits a `T`, and lasts as long as the borrow of the arena.
        unsafe {
            block.write(make());
            Some(block.as_mut())
        }
    }

    #[inline(always)]
    fn copy<T: Copy>(&self, mode: Mode, items: &[T]) -> Option<&mut [T]> {
        let block = self.0.take(Layout::for_value(items), End::Top, mode)?.cast::<T>();
        // SAFETY: as in `value`.
        unsafe {
            block.as_ptr().copy_from_nonoverlapping(items.as_ptr(), items.len());
            Some(NonNull::slice_from_raw_parts(block, items.len()).as_mut())
        }
    }

    #[inline(always)]
    fn text(&self, mode: Mode, text: &str) -> Option<&mut str> {
        // SAFETY: the bytes are those of a string.
        self.copy(mode, text.as_bytes()).map(|bytes| unsafe { str::from_utf8_unchecked_mut(bytes) })
    }

    #[inline(always)]
    fn collect<T>(&self, mode: Mode, mut items: impl ExactSizeIterator<Item = T>) -> Option<&mut [T]> {
        self.fill(mode, items.len(), |_| items.next().expect("the iterator ended before its stated length"))
    }

    #[inline(always)]
    fn fill<T>(&self, mode: Mode, len: usize, mut make: impl FnMut(usize) -> T) -> Option<&mut [T]> {
        let Ok(items) = self.try_fill(mode, End::Top, len, |index| Ok::<T, Infallible>(make(index)))?;
        Some(items)
    }

    #[inline(always)]
    fn try_fill<T, E>(
        &self,
        mode: Mode,
        end: End,
        len: usize,
        mut make: impl FnMut(usize) -> Result<T, E>,
    ) -> Option<Result<&mut [T], E>> {
        let layout = self.0.noting(Layout::array::<T>(len).map_err(|_| Refusal::system(usize::MAX)))?;
        let block = self.0.take(layout, end, mode)?.cast::<T>();
        for index in 0..len {
            match make(index) {
                // SAFETY: the block is new, and fits `len` items.
                Ok(item) => unsafe { block.add(index).write(item) },
                Err(error) => {
                    // SAFETY: nobody has seen the block.
                    unsafe { calls::free(&self.0, block.cast(), layout) };
                    return Some(Err(error));
                }
            }
        }
        // SAFETY: every item is written, and the block lasts as long as the borrow of the arena.
        Some(Ok(unsafe { NonNull::slice_from_raw_parts(block, len).as_mut() }))
    }
}
