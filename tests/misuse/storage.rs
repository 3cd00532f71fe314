//! Block files and redo buffers beside other threads, other pins and other processes.

use std::sync::{Arc, Barrier};
use std::time::Duration;
use std::{io, thread};

use granule::storage::{BlockStore, FileStore};
use granule::{Cache, ErrorKind};

use crate::common::folder::Folder;
use crate::{tenant, without_hanging};

/// A store of zeros, whose sync runs a closure.
struct Zeros<F>(F);

impl<F: Fn() + Send + Sync + 'static> BlockStore for Zeros<F> {
    fn read(&self, _: u64, into: &mut [u8]) -> io::Result<usize> {
        into.fill(0);
        Ok(into.len())
    }

    fn write(&self, _: u64, _: &[&[u8]]) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.0();
        Ok(())
    }
}

#[test]
fn a_thread_that_holds_cached_values_is_still_told_of_its_own_read_guard() {
    without_hanging(|| {
        let memory = tenant();
        let cache: Cache<u32, u32> = memory.cache("numbers").open().unwrap();
        let _pins = [0, 1, 2, 3, 4].map(|key| cache.get_or_insert_with(&key, || key).unwrap());
        let file = memory.buffer_cache().file("zeros", Zeros(|| ())).open().unwrap();
        let _only_guard = file.read(0).unwrap();
        assert_eq!(file.write(0).unwrap_err().kind(), ErrorKind::InvalidState);
    });
}

#[test]
fn a_file_that_is_closed_during_a_checkpoint_of_the_cache_can_be_opened_again() {
    let (memory, folder, syncing) = (tenant(), Folder::new("reopened"), Arc::new(Barrier::new(2)));
    let (first_sync, started, path) = (std::sync::Once::new(), syncing.clone(), folder.0.join("orders"));
    let sync = move || {
        first_sync.call_once(|| {
            started.wait();
            thread::sleep(Duration::from_secs(1));
        });
    };
    let _slow = memory.buffer_cache().file("slow", Zeros(sync)).open().unwrap();
    let orders = memory.buffer_cache().file("orders", FileStore::open(&path).unwrap()).open().unwrap();
    thread::scope(|threads| {
        threads.spawn(|| memory.buffer_cache().checkpoint().unwrap());
        syncing.wait();
        drop(orders);
        FileStore::open(&path).unwrap();
    });
}

#[cfg(target_os = "linux")]
mod forked {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use granule::storage::{FileSink, FileStore, RedoReader};

    use super::{Folder, tenant, without_hanging};

    /// Drops a child's copy of `value`. Returns the parent's, and whether the child got through.
    fn drop_in_child<T>(value: T) -> (T, bool) {
        let mut status = 0;
        // SAFETY: the child only drops the value and exits, and the parent waits for it.
        unsafe {
            match libc::fork() {
                0 => {
                    libc::alarm(5);
                    libc::_exit(catch_unwind(AssertUnwindSafe(|| drop(value))).is_err().into())
                }
                child => assert_eq!(libc::waitpid(child, &mut status, 0), child),
            }
        }
        (value, status == 0)
    }

    #[test]
    fn a_child_that_drops_a_store_leaves_its_parents_lock() {
        without_hanging(|| {
            let folder = Folder::new("forked-store");
            let _store = drop_in_child(FileStore::open(folder.0.join("orders")).unwrap());
            assert!(FileStore::open(folder.0.join("orders")).is_err());
        });
    }

    #[test]
    fn a_child_that_drops_a_redo_buffer_leaves_its_parents_log_whole() {
        without_hanging(|| {
            let folder = Folder::new("forked-redo");
            let redo = tenant().redo_buffer("orders", FileSink::open(&folder.0).unwrap()).open().unwrap();
            redo.append(b"pear").unwrap();
            // The writer thread is then asleep, and has not yet drained the entry.
            std::thread::sleep(std::time::Duration::from_millis(20));
            let (redo, dropped) = drop_in_child(redo);
            redo.commit(redo.append(b"apple").unwrap()).unwrap();
            let mut reader = RedoReader::open(&folder.0).unwrap();
            for wanted in [&b"pear"[..], b"apple"] {
                assert_eq!(reader.next_entry().unwrap().unwrap().bytes, wanted);
            }
            assert!(dropped, "the child panicked or hung");
        });
    }
}
