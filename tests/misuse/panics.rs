//! Panics in awkward places: in an error, in a payload, and during another panic.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};
use std::{fmt, io, mem};

use granule::storage::{Batch, BlockFile, BlockStore, RedoSink};
use granule::{Cache, CacheEntry, ErrorKind, MIB};

use crate::common::isolated;
use crate::hooks::{Hooked, Method, OnDrop, assert_refused, few_buffers};
use crate::tenant;

/// Panics with a payload whose `Drop` panics too.
fn explode() -> ! {
    resume_unwind(Box::new(OnDrop::new(|| resume_unwind(Box::new(())))))
}

fn unwinds(work: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(work)).map_err(mem::forget).is_err()
}

/// A sink or a store that always fails. Its error cannot be printed, and as it is dropped it uses a file and panics.
#[derive(Clone, Debug, Default)]
struct Hostile(Arc<OnceLock<BlockFile>>);

#[derive(Debug)]
struct Unprintable(Hostile);

impl fmt::Display for Unprintable {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        explode()
    }
}

impl std::error::Error for Unprintable {}

impl Drop for Unprintable {
    fn drop(&mut self) {
        drop(self.0.0.get().map(BlockFile::stats));
        explode()
    }
}

impl Hostile {
    fn fail<T>(&self) -> io::Result<T> {
        Err(io::Error::other(Unprintable(self.clone())))
    }
}

impl RedoSink for Hostile {
    fn write(&mut self, _: Batch<'_>) -> io::Result<()> {
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.fail()
    }
}

impl BlockStore for Hostile {
    fn read(&self, _: u64, _: &mut [u8]) -> io::Result<usize> {
        self.fail()
    }

    fn write(&self, _: u64, _: &[&[u8]]) -> io::Result<()> {
        self.fail()
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn an_error_that_panics_when_it_is_printed_or_dropped_is_an_ordinary_failure() {
    isolated(|| {
        let (memory, hostile) = (few_buffers(), Hostile::default());
        hostile.0.set(memory.buffer_cache().file("other", Hooked::default()).open().unwrap()).unwrap();
        let redo = memory.redo_buffer("log", hostile.clone()).open().unwrap();
        let file = memory.buffer_cache().file("data", hostile).open().unwrap();
        redo.append(b"pear").unwrap();
        for _ in 0..2 {
            assert_eq!(redo.flush().unwrap_err().kind(), ErrorKind::Io);
            assert_eq!(file.read(0).unwrap_err().kind(), ErrorKind::Io);
        }
        let full = (0..).try_for_each(|block| file.create(block).map(drop)).unwrap_err();
        assert_eq!(full.kind(), ErrorKind::LimitExceeded);
        (0..2).for_each(|_| assert_eq!(file.checkpoint().unwrap_err().kind(), ErrorKind::Io));
    });
}

#[test]
fn a_store_may_panic_with_a_payload_that_panics() {
    isolated(|| {
        let store = Hooked::default();
        let file = tenant().buffer_cache().file("data", store.clone()).open().unwrap();
        [Method::Read, Method::Write].into_iter().for_each(|method| store.once(method, || explode()));
        assert!(file.write(0).is_err());
        file.write(0).unwrap()[0] = 7;
        assert!(file.checkpoint().is_err());
        file.checkpoint().unwrap();
        assert_eq!(store.kept(), [7]);
    });
}

#[test]
fn a_value_whose_weigher_panics_may_ask_for_its_own_key_as_it_is_dropped() {
    isolated(|| {
        let weigh = |_: &u32, value: &Option<OnDrop>| if value.is_some() { explode() } else { 0 };
        let cache = tenant().cache("values").weigher(weigh).open().unwrap();
        let same = cache.clone();
        let value = OnDrop::new(move || assert_refused(same.get_or_insert_with(&1, || None)));
        assert!(unwinds(|| drop(cache.get_or_insert_with(&1, || Some(value)))));
        cache.get_or_insert_with(&1, || None).unwrap();
    });
}

#[test]
fn a_drop_that_panics_during_another_panic_does_not_abort() {
    isolated(|| {
        let cache: Cache<u32, OnDrop> = tenant().cache("values").open().unwrap();
        cache.insert_entry(0, CacheEntry::new(OnDrop::new(|| explode())).weight(MIB)).unwrap();
        assert!(unwinds(|| {
            let _last_pin = cache.get(&0);
            cache.invalidate(&0);
            explode()
        }));
        assert!(cache.is_empty() && cache.used() < MIB);
    });
}

#[test]
fn a_key_and_its_value_may_both_panic_as_they_are_dropped() {
    #[derive(PartialEq, Eq, Hash)]
    struct Fragile;
    impl Drop for Fragile {
        fn drop(&mut self) {
            explode()
        }
    }

    isolated(|| {
        let cache: Cache<Fragile, Fragile> = tenant().cache("values").open().unwrap();
        cache.insert_entry(Fragile, CacheEntry::new(Fragile).weight(MIB)).unwrap();
        assert!(unwinds(|| cache.flush()));
        assert!(cache.is_empty() && cache.used() < MIB);
    });
}
