//! What closed sessions have left in use, by the sessions' names.
//!
//! A block knows only the tag of its session, and that session's slot may be in use again. So the tag carries a small
//! *name number*. Closing a session adds what it leaves to the count of that number, and a free under a stale tag takes
//! from it. The numbers are few, so one that has nothing left can pass to another name.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};

use super::lane;
use super::tag::{NAME_NUMBERS, Tag};
use crate::os::lock::RawLock;

/// How many numbers a name can choose from.
const WAYS: usize = 4;
/// Each count is split by lane, so that the threads which serve one name do not all write to one cache line.
const SHARDS: usize = 8;

/// The key of a number that no name has had.
const UNUSED: u64 = 0;
/// The key of a number that counts the bytes of several names.
const MIXED: u64 = 1;

struct NumberedName {
    /// A hash of the two values below. It changes under their lock.
    key: AtomicU64,
    whose: RawLock<(Tag, Option<Arc<str>>)>,
}

static NAMES: [NumberedName; NAME_NUMBERS] =
    [const { NumberedName { key: AtomicU64::new(UNUSED), whose: RawLock::new((Tag::NONE, None)) } }; _];
static LEFT: [[AtomicIsize; NAME_NUMBERS]; SHARDS] = [const { [const { AtomicIsize::new(0) }; _] }; _];

/// Stands for one name in one instance.
#[derive(Clone, Copy)]
pub(crate) struct NameKey(u64);

impl NameKey {
    pub(crate) fn of(instance: Tag, name: &str) -> Self {
        Self(foldhash::quality::FixedState::with_seed(instance.to_bits()).hash_one(name).max(MIXED + 1))
    }

    /// The numbers that the name may have. The number 0 stands for no name.
    fn ways(self) -> impl Iterator<Item = usize> {
        let first = (self.0 >> 32) as usize;
        (0..WAYS).map(move |way| 1 + first.wrapping_add(way) % (NAME_NUMBERS - 1))
    }

    fn has(self, number: usize) -> bool {
        NAMES[number].key.load(Relaxed) == self.0
    }

    /// The bytes that closed sessions of this name have left in use.
    pub(crate) fn left(self) -> usize {
        self.ways().filter(|&number| self.has(number)).map(left_under).sum()
    }
}

/// A free can be counted before the close that it follows, so the sum can be negative for a moment.
fn left_under(number: usize) -> usize {
    LEFT.iter().map(|shard| shard[number].load(Relaxed)).fold(0, isize::wrapping_add).max(0) as usize
}

/// The number for a new session, or 0 if all that it could have are in use.
pub(super) fn choose(instance: Tag, name: &Arc<str>) -> usize {
    let key = NameKey::of(instance, name);
    let unused = || key.ways().find(|&number| NAMES[number].key.load(Relaxed) == UNUSED);
    let own = key.ways().find(|&number| key.has(number));
    let own = own.or_else(|| unused().inspect(|&number| rename(number, key, instance, name)));
    own.or_else(|| key.ways().find(|&number| left_under(number) == 0)).unwrap_or(0)
}

/// This may free, so the caller must hold none of the allocator's locks.
#[cold]
fn rename(number: usize, key: NameKey, instance: Tag, name: &Arc<str>) {
    let (entry, mut whose) = (&NAMES[number], NAMES[number].whose.lock());
    if !key.has(number) {
        let name = (left_under(number) == 0).then(|| name.clone());
        entry.key.store(if name.is_some() { key.0 } else { MIXED }, Relaxed);
        let _former = std::mem::replace(&mut *whose, (instance, name));
        drop(whose);
    }
}

/// Notes that the session of `tag` has closed with `bytes` in use. No lock of the allocator may be held.
#[inline]
pub(super) fn note_closed(tag: Tag, instance: Tag, name: Option<&Arc<str>>, bytes: usize) {
    if let Some(name) = name.filter(|_| bytes != 0 && tag.name_number() != 0) {
        let key = NameKey::of(instance, name);
        if !key.has(tag.name_number()) {
            rename(tag.name_number(), key, instance, name);
        }
        note(tag, bytes as isize);
    }
}

/// Notes a charge or a credit under a stale tag.
#[inline]
pub(super) fn note(tag: Tag, change: isize) {
    if tag.name_number() != 0 {
        LEFT[lane::mine().unwrap_or(0) % SHARDS][tag.name_number()].fetch_add(change, Relaxed);
    }
}

/// Each name under which sessions of `instance` have left bytes, with those bytes. A name may come more than once.
/// The process's instance gets those of its tenants too.
pub(crate) fn leftovers(instance: Tag) -> impl Iterator<Item = (Arc<str>, usize)> {
    (1..NAME_NUMBERS).filter(|&number| NAMES[number].key.load(Relaxed) > MIXED).filter_map(move |number| {
        let bytes = Some(left_under(number)).filter(|&bytes| bytes != 0)?;
        let (owner, name) = NAMES[number].whose.lock().clone();
        Some((name.filter(|_| instance == Tag::PROCESS || owner == instance)?, bytes))
    })
}
