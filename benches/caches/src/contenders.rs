//! The four caches behind one trait. Each has its default hasher and its default shards.

use std::hash::Hash;
use std::sync::Mutex;

pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {
    fn numbered(number: u64) -> Self;
}

impl Key for u64 {
    fn numbered(number: u64) -> Self {
        number
    }
}

impl Key for String {
    fn numbered(number: u64) -> Self {
        format!("/products/{number:012}")
    }
}

pub trait Contender<K>: Sync {
    /// A cache with room for `entries`.
    fn holding(entries: usize) -> Self;
    fn get(&self, key: &K) -> Option<u64>;
    fn insert(&self, key: K, value: u64);
    fn load(&self, key: &K, load: impl FnOnce() -> u64) -> u64;
    /// Does the work that the cache has put off.
    fn settle(&self) {}
    fn len(&self) -> usize;
}

pub type Ours<K> = granule::Cache<K, u64>;
pub type Quick<K> = quick_cache::sync::Cache<K, u64>;
pub type Moka<K> = moka::sync::Cache<K, u64>;
pub type Lru<K> = Mutex<lru::LruCache<K, u64>>;

impl<K: Key> Contender<K> for Ours<K> {
    /// Its size is in bytes, so it is given what that many entries take.
    fn holding(entries: usize) -> Self {
        let cache: Self = granule::instance().cache("benchmark").open().unwrap();
        (0..entries as u64).for_each(|number| _ = cache.load(&K::numbered(number), || 0));
        let bytes = cache.used();
        drop(cache);
        granule::instance().cache("benchmark").max_size(bytes + 4 * entries).open().unwrap()
    }

    #[inline]
    fn get(&self, key: &K) -> Option<u64> {
        self.get(key).map(|value| *value)
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.insert(key, value).unwrap();
    }

    #[inline]
    fn load(&self, key: &K, load: impl FnOnce() -> u64) -> u64 {
        *self.get_or_insert_with(key, load).unwrap()
    }

    fn len(&self) -> usize {
        self.len()
    }
}

impl<K: Key> Contender<K> for Quick<K> {
    fn holding(entries: usize) -> Self {
        Self::new(entries)
    }

    #[inline]
    fn get(&self, key: &K) -> Option<u64> {
        self.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.insert(key, value);
    }

    #[inline]
    fn load(&self, key: &K, load: impl FnOnce() -> u64) -> u64 {
        self.get_or_insert_with(key, || Ok::<_, ()>(load())).unwrap()
    }

    fn len(&self) -> usize {
        self.len()
    }
}

impl<K: Key> Contender<K> for Moka<K> {
    fn holding(entries: usize) -> Self {
        Self::new(entries as u64)
    }

    #[inline]
    fn get(&self, key: &K) -> Option<u64> {
        self.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.insert(key, value);
    }

    #[inline]
    fn load(&self, key: &K, load: impl FnOnce() -> u64) -> u64 {
        self.get_with_by_ref(key, load)
    }

    fn settle(&self) {
        self.run_pending_tasks();
    }

    fn len(&self) -> usize {
        self.entry_count() as usize
    }
}

impl<K: Key> Contender<K> for Lru<K> {
    fn holding(entries: usize) -> Self {
        Self::new(lru::LruCache::new(entries.try_into().unwrap()))
    }

    #[inline]
    fn get(&self, key: &K) -> Option<u64> {
        self.lock().unwrap().get(key).copied()
    }

    #[inline]
    fn insert(&self, key: K, value: u64) {
        self.lock().unwrap().put(key, value);
    }

    #[inline]
    fn load(&self, key: &K, load: impl FnOnce() -> u64) -> u64 {
        *self.lock().unwrap().get_or_insert_ref(key, load)
    }

    fn len(&self) -> usize {
        self.lock().unwrap().len()
    }
}

/// Calls a generic function for each of the four.
macro_rules! each {
    ($function:ident::<$key:ty>($($argument:expr),*)) => {{
        use $crate::contenders::{Lru, Moka, Ours, Quick};
        (
            $function::<$key, Ours<$key>>($($argument),*),
            $function::<$key, Quick<$key>>($($argument),*),
            $function::<$key, Moka<$key>>($($argument),*),
            $function::<$key, Lru<$key>>($($argument),*),
        )
    }};
}

pub(crate) use each;
