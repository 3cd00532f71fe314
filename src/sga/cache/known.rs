//! The standard types whose values tell what they own, so that they need no weigher.

use std::any::Any;
use std::ffi::OsString;
use std::mem::needs_drop;
use std::path::PathBuf;
use std::sync::Arc;

use crate::heap::block_size;

/// The bytes that a value owns on the heap.
pub(super) type Scale<T> = fn(&T) -> usize;

/// The two counts in front of the value of an `Arc`.
const COUNTS: usize = 2 * size_of::<usize>();

trait Owns: 'static {
    fn owns(&self) -> usize;
}

macro_rules! owns {
    ($($type:ty: $value:ident => $bytes:expr;)+) => {$(
        impl Owns for $type {
            fn owns(&self) -> usize {
                let $value = self;
                block_size($bytes)
            }
        }
    )+};
}

owns! {
    String: text => text.capacity();
    Box<str>: text => text.len();
    Arc<str>: text => COUNTS + text.len();
    PathBuf: path => path.capacity();
    OsString: text => text.capacity();
}

impl<T: Owns> Owns for Vec<T> {
    fn owns(&self) -> usize {
        block_size(self.capacity() * size_of::<T>()) + owned_by_all(self)
    }
}

impl<T: Owns> Owns for Box<[T]> {
    fn owns(&self) -> usize {
        block_size(size_of_val::<[T]>(self)) + owned_by_all(self)
    }
}

impl<T: Owns> Owns for Arc<[T]> {
    fn owns(&self) -> usize {
        block_size(COUNTS + size_of_val::<[T]>(self)) + owned_by_all(self)
    }
}

impl<T: Owns> Owns for Arc<T> {
    fn owns(&self) -> usize {
        block_size(COUNTS + size_of::<T>()) + T::owns(self)
    }
}

impl<T: Owns> Owns for Option<T> {
    fn owns(&self) -> usize {
        self.as_ref().map_or(0, T::owns)
    }
}

fn owned_by_all<T: Owns>(values: &[T]) -> usize {
    if needs_drop::<T>() { values.iter().map(T::owns).fold(0, usize::saturating_add) } else { 0 }
}

/// The scale of `T`, if that is `Known`.
fn if_is<T: 'static, Known: Owns>() -> Option<Scale<T>> {
    (&(Known::owns as Scale<Known>) as &dyn Any).downcast_ref().copied()
}

/// The same for `Known`, and for an `Arc` or an `Option` of it.
fn if_holds<T: 'static, Known: Owns>() -> Option<Scale<T>> {
    if_is::<T, Known>().or_else(if_is::<T, Arc<Known>>).or_else(if_is::<T, Option<Known>>)
}

/// The same for the sequences of `Item`.
fn if_lists<T: 'static, Item: Owns>() -> Option<Scale<T>> {
    if_holds::<T, Vec<Item>>().or_else(if_is::<T, Box<[Item]>>).or_else(if_is::<T, Arc<[Item]>>)
}

macro_rules! plain_items {
    ($($type:ty),+) => {
        $(owns! { $type: _value => 0; })+

        fn if_lists_plain<T: 'static>() -> Option<Scale<T>> {
            None$(.or_else(if_lists::<T, $type>))+
        }
    };
}

plain_items!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64, bool, char);

/// The scale of a type that owns no memory, or that is one of the standard strings or sequences.
pub(super) fn scale_of<T: 'static>() -> Option<Scale<T>> {
    if !needs_drop::<T>() {
        return Some(|_| 0);
    }
    (if_holds::<T, String>().or_else(if_is::<T, Box<str>>).or_else(if_is::<T, Arc<str>>))
        .or_else(if_is::<T, PathBuf>)
        .or_else(if_is::<T, OsString>)
        .or_else(if_lists_plain::<T>)
        .or_else(if_lists::<T, String>)
        .or_else(if_lists::<T, Vec<u8>>)
}
