//! An entry with its types.

use std::alloc::Layout;
use std::borrow::Borrow;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::home::{Draft, EntryShape};
use super::raw::RawCache;
use crate::error::{Error, FirstPanic};
use crate::sga::lockfree::{Link, Node};

/// It is only ever reached field by field: the loader writes the value while others read the key.
#[repr(C)]
pub(super) struct TypedEntry<K, V> {
    node: Node,
    key: K,
    value: MaybeUninit<V>,
}

impl<K, V> TypedEntry<K, V> {
    pub(super) const SHAPE: EntryShape =
        EntryShape::new(Layout::new::<Self>(), Self::drop_parts, std::mem::needs_drop::<(K, V)>());

    /// A `timed` entry has room for its times. If there is no memory, `refused` gets a last look at the key.
    ///
    /// # Safety
    /// The cache must have this type's shape.
    #[inline(always)]
    pub(super) unsafe fn draft(
        raw: &RawCache,
        hash: u64,
        key: K,
        value: Option<V>,
        timed: bool,
        refused: impl FnOnce(&K),
    ) -> Result<Draft<'_>, Error> {
        let link = raw.home.allocate(timed).inspect_err(|_| refused(&key))?;
        // SAFETY: the block is new and has this type's layout, and moves do not panic.
        unsafe {
            Self::write_key(link, key);
            let filled = value.map(|value| Self::value(link).write(value)).is_some();
            Ok(Draft::new(&raw.home, link, hash, filled, timed))
        }
    }

    /// # Safety
    /// `link` must be the place for an entry of this type, which is the caller's alone.
    #[inline(always)]
    pub(super) unsafe fn write_key(link: Link, key: K) {
        // SAFETY: the caller's promise.
        unsafe { (&raw mut (*link.0.cast::<Self>().as_ptr()).key).write(key) }
    }

    /// # Safety
    /// `link` must head an entry of this type, which stays allocated for `'a`.
    #[inline(always)]
    pub(super) unsafe fn key<'a>(link: Link) -> &'a K {
        // SAFETY: the caller's promise, and a key is never changed (FLAG-2).
        unsafe { &(*link.0.cast::<Self>().as_ptr()).key }
    }

    /// # Safety
    /// Both must be live entries of this type.
    #[inline(always)]
    pub(super) unsafe fn same_key(one: Link, other: Link) -> bool
    where
        K: Eq,
    {
        // SAFETY: the caller's promise.
        unsafe { Self::key(one) == Self::key(other) }
    }

    /// Compares the keys of nodes with `key`.
    ///
    /// # Safety
    /// The result may be called only for live entries of this type.
    #[inline(always)]
    pub(super) unsafe fn has_key<Q: Eq + ?Sized>(key: &Q) -> impl Fn(Link) -> bool
    where
        K: Borrow<Q>,
    {
        // SAFETY: the caller's promise.
        move |link| unsafe { Self::key(link) }.borrow() == key
    }

    /// # Safety
    /// `link` must head an entry of this type.
    #[inline(always)]
    pub(super) unsafe fn value(link: Link) -> NonNull<V> {
        // SAFETY: the caller's promise.
        unsafe { link.0.byte_add(std::mem::offset_of!(Self, value)).cast() }
    }

    /// # Safety
    /// The caller must give up an entry of this type, which has a value if `filled` is set.
    unsafe fn drop_parts(link: Link, filled: bool) {
        let mut panic = FirstPanic::default();
        // SAFETY: the caller's promise. Each is dropped once, whether or not the other's `Drop` panics.
        unsafe {
            if filled {
                panic.run(|| Self::value(link).drop_in_place());
            }
            panic.run(|| drop(std::ptr::read(Self::key(link))));
        }
        panic.finish();
    }
}
