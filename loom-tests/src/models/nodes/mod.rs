//! The parts in `sga/lockfree`, with no cache round them. An execution is then short, and no lock of the cache orders
//! what the parts must order themselves.

#[path = "../../../../src/sga/lockfree/mod.rs"]
#[expect(clippy::duplicate_mod, reason = "`sga` keeps these parts to itself")]
mod lockfree;
mod marks;
mod pins;
mod records;
mod tables;

use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use lockfree::{
    Clock, Dispose, Index, Lap, Link, List, Node, Pin, Pins, Reader, Retired, Verdict, Welcome, exit_reader,
    rest_idle_readers,
};

use super::{Race, Watched, check, spawn};
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::error::FirstPanic;
use crate::heap::Owner;
use crate::sync::models::{note_access, refuse_heavy_fences};

#[repr(C)]
struct Entry {
    node: Node,
    key: Watched,
}

/// The hash of a key. Keys that differ by 100 have the same one.
fn hash(key: usize) -> u64 {
    (key as u64 % 100 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24
}

fn key_of(pin: &Pin) -> usize {
    // SAFETY: the node is pinned, and heads an entry.
    unsafe { pin.link().0.cast::<Entry>().as_ref() }.key.read()
}

/// Counts the entries that it has disposed of. Their memory stays, so that loom sees a late access and reports it.
#[derive(Default)]
struct Home(AtomicUsize);

impl Dispose for Home {
    unsafe fn dispose(&self, link: Link) {
        // SAFETY: the caller's promise.
        unsafe { link.0.cast::<Entry>().drop_in_place() };
        self.0.fetch_add(1, Relaxed);
    }
}

/// Two indexes, of which the second stays empty. In each model, one thread at a time is the writer.
struct Shelf {
    index: Index,
    other_index: Index,
    owner: Owner,
    home: Arc<Home>,
    /// Each entry that was made, with its key. loom does not see these locks, so they add no ordering.
    entries: Mutex<Vec<(usize, Link)>>,
    /// A pin that is taken before a race.
    pin: Mutex<Option<Pin>>,
}

impl Shelf {
    fn new(keys: &[usize]) -> Arc<Self> {
        let owner = Owner::open(&Account::process(), Kind::Pool, "", NO_LIMIT).unwrap();
        let (home, entries, pin) = Default::default();
        let this = Self { index: Index::new(), other_index: Index::new(), owner, home, entries, pin };
        keys.iter().for_each(|&key| this.insert(key));
        Arc::new(this)
    }

    /// Gives this thread a listed record, so that its next lookups run only light fences.
    fn enrol(&self) {
        assert!(self.other_index.find(&Reader::current(), 0, |_| true).is_none());
    }

    fn enrol_and_rest(&self) {
        self.enrol();
        rest_idle_readers();
        rest_idle_readers();
    }

    fn make(&self, key: usize) -> Link {
        let entry = Box::new(Entry { node: Node::new(hash(key), 0, false), key: Watched::new(key) });
        entry.node.mark.set_ready();
        let link = Link(NonNull::from(Box::leak(entry)).cast());
        self.entries.lock().unwrap().push((key, link));
        link
    }

    fn link(&self, key: usize) -> Link {
        self.entries.lock().unwrap().iter().find(|entry| entry.0 == key).unwrap().1
    }

    fn insert(&self, key: usize) {
        // SAFETY: this is the writer, and the node is new.
        assert!(unsafe { self.index.insert(self.make(key), &self.owner) });
    }

    fn find(&self, key: usize) -> Option<Pin> {
        self.index.find(&Reader::current(), hash(key), |pin| key_of(pin) == key)
    }

    /// A lookup that does not start with a glance.
    fn search(&self, key: usize) -> Option<Pin> {
        self.index.find_among_several(&Reader::current(), hash(key), |pin| key_of(pin) == key)
    }

    fn remove(&self, key: usize) {
        let (link, mut retired, mut panic) = (self.link(key), Retired::default(), FirstPanic::default());
        // SAFETY: this is the writer, and the node is in the index.
        unsafe {
            self.index.remove(link);
            retired.push(link);
            retired.sift(&self.home, &mut panic).dispose(&self.home);
        }
        panic.finish();
    }

    fn take_pin(&self) -> Pin {
        self.pin.lock().unwrap().take().unwrap()
    }

    fn disposed_of(&self) -> usize {
        self.home.0.load(Relaxed)
    }
}

impl Drop for Shelf {
    fn drop(&mut self) {
        for (_, link) in self.entries.get_mut().unwrap().drain(..) {
            // SAFETY: it came from a box, and nothing uses it any more.
            drop(unsafe { Box::from_raw(link.0.cast::<std::mem::MaybeUninit<Entry>>().as_ptr()) });
        }
    }
}

/// The two ways to look for key 1.
const LOOKUPS: [fn(&Shelf); 2] = [|shelf| drop(shelf.find(1)), |shelf| drop(shelf.search(1))];

/// Runs `reader` against the removal of key 1, whose entry must be disposed of once.
fn against_removal(preemptions: usize, setup: fn() -> Arc<Shelf>, prepare: fn(&Shelf), reader: fn(&Shelf)) {
    Race::check(preemptions, move |race| {
        let shelf = setup();
        race.run(&shelf, prepare, reader, |shelf| shelf.remove(1));
        assert_eq!(shelf.disposed_of(), 1);
    });
}

/// Runs `reader`, which starts, against the removal of key 1 and against `third`.
fn among_three(shelf: &Arc<Shelf>, reader: fn(&Shelf), third: fn(&Shelf)) {
    let threads = [third, |shelf| shelf.remove(1)].map(|work| {
        let shelf = shelf.clone();
        spawn(move || work(&shelf))
    });
    reader(shelf);
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    assert_eq!(shelf.disposed_of(), 1);
}

fn search_races_with_growth(race: Race, prepare: fn(&Shelf)) {
    let search = |shelf: &Shelf| assert!(shelf.search(9).is_none());
    race.run(&Shelf::new(&[0, 1, 2, 3]), prepare, search, |shelf| shelf.insert(4));
}
