//! The parts in `sga/lockfree`, with no cache round them. An execution is then short, and no lock of the cache orders
//! what the parts must order themselves.

#[path = "../../../src/sga/lockfree/mod.rs"]
#[expect(clippy::duplicate_mod, reason = "`sga` keeps these parts to itself")]
mod lockfree;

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

#[test]
fn a_lookup_races_with_a_removal() {
    for lookup in LOOKUPS {
        against_removal(3, || Shelf::new(&[1]), Shelf::enrol, lookup);
    }
}

#[test]
fn the_first_lookup_of_a_thread_races_with_a_removal() {
    against_removal(3, || Shelf::new(&[1]), |_| {}, LOOKUPS[0]);
}

#[test]
fn a_slot_is_used_again_while_its_last_node_is_removed() {
    against_removal(
        2,
        || Shelf::new(&[1, 2]),
        Shelf::enrol,
        |shelf| [1, 2].into_iter().for_each(|key| drop(shelf.find(key))),
    );
}

#[test]
fn a_pin_moves_to_the_count_while_its_node_is_removed() {
    let reader = |shelf: &Shelf| _ = shelf.find(1).map(Pin::into_counted).inspect(|pin| assert_eq!(key_of(pin), 1));
    against_removal(2, || Shelf::new(&[1]), Shelf::enrol, reader);
}

fn shelf_with_a_pin(is_counted: bool) -> Arc<Shelf> {
    let shelf = Shelf::new(&[1, 2]);
    let pin = shelf.find(1).map(|pin| if is_counted { pin.into_counted() } else { pin });
    *shelf.pin.lock().unwrap() = pin;
    shelf
}

#[test]
fn a_pin_that_was_sent_away_goes_while_its_node_is_removed() {
    let reader = |shelf: &Shelf| assert_eq!(key_of(&shelf.take_pin()), 1);
    against_removal(3, || shelf_with_a_pin(false), |_| {}, reader);
    against_removal(3, || shelf_with_a_pin(true), |_| {}, reader);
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

/// The writer may see only the slot's next pin, which must then order the reads under the last one.
#[test]
fn a_slot_that_another_thread_empties_is_used_again_while_its_last_node_is_removed() {
    for lookup in [|shelf: &Shelf| drop(shelf.find(2)), |shelf: &Shelf| drop(shelf.search(2))] {
        check(2, move || {
            among_three(&shelf_with_a_pin(false), lookup, |shelf| assert_eq!(key_of(&shelf.take_pin()), 1));
        });
    }
}

fn find_and_exit(shelf: &Shelf) {
    drop(shelf.find(1));
    exit_reader();
}

#[test]
fn a_reader_exits_while_a_node_is_removed() {
    against_removal(2, || Shelf::new(&[1]), Shelf::enrol, find_and_exit);
}

/// A tally has a stripe for each record, which that record's thread changes with a plain load and store.
#[test]
fn the_threads_that_have_a_record_in_turn_are_ordered() {
    fn use_record(_: &Shelf) {
        note_access(Reader::current().address());
        exit_reader();
    }
    check(3, || Race::SYMMETRIC.run(&Shelf::new(&[]), use_record, use_record, use_record));
}

#[test]
fn the_last_two_counted_pins_of_a_straggler_go_at_once() {
    check(3, || {
        let shelf = shelf_with_a_pin(true);
        let mine = shelf.take_pin();
        let theirs = mine.counted();
        shelf.remove(1);
        let other = spawn(move || assert_eq!(key_of(&theirs), 1));
        assert_eq!(key_of(&mine), 1);
        drop(mine);
        other.join().unwrap();
        assert_eq!(shelf.disposed_of(), 1);
    });
}

#[test]
fn a_lookup_races_with_a_removal_where_heavy_fences_fail() {
    let setup = || {
        refuse_heavy_fences();
        Shelf::new(&[1])
    };
    against_removal(3, setup, Shelf::enrol, LOOKUPS[0]);
}

#[test]
fn a_lookup_races_with_an_insertion_and_a_replacement() {
    fn insert_and_replace(shelf: &Shelf) {
        shelf.insert(1);
        // SAFETY: this is the writer, and the new node has the hash of the old.
        unsafe { shelf.index.replace(shelf.link(1), shelf.make(101)) };
    }
    for lookup in LOOKUPS {
        Race::check(3, move |race| race.run(&Shelf::new(&[0]), Shelf::enrol, lookup, insert_and_replace));
    }
}

/// The first table has room for four nodes. A reader that goes on to another index must have left this one.
#[test]
fn lookups_race_with_the_replacement_of_the_table() {
    let readers: [fn(&Shelf); 2] = [
        |shelf| {
            assert!(shelf.find(1).is_some() && shelf.find(9).is_none());
            assert!(shelf.other_index.find(&Reader::current(), 0, |_| true).is_none());
        },
        |shelf| {
            assert!(shelf.search(1).is_some() && shelf.search(9).is_none());
            assert!(shelf.other_index.find_among_several(&Reader::current(), 0, |_| true).is_none());
        },
    ];
    for reader in readers {
        Race::check(2, move |race| race.run(&Shelf::new(&[0, 1, 2, 3]), Shelf::enrol, reader, |shelf| shelf.insert(4)));
    }
}

/// A table of two buckets has room for nine nodes, and an insertion copies one bucket.
#[test]
fn a_lookup_finds_what_was_changed_while_the_next_table_was_filled() {
    fn grow(shelf: &Shelf) {
        // SAFETY: this is the writer, and the new node has the hash of the old.
        (0..2).for_each(|key| unsafe { shelf.index.replace(shelf.link(key), shelf.make(key)) });
        shelf.insert(10);
        assert!(!shelf.index.would_grow());
    }
    Race::check(2, |race| {
        let shelf = Shelf::new(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
        assert!(shelf.index.would_grow());
        race.run(&shelf, Shelf::enrol, |shelf| assert!(shelf.find(1).is_some()), grow);
        assert!((0..=10).all(|key| shelf.find(key).is_some()));
        assert!((0..2).all(|key| shelf.find(key).unwrap().link() != shelf.link(key)));
    });
}

#[test]
fn a_lookup_races_with_the_rest_of_its_record_and_a_removal() {
    fn rest_and_remove(shelf: &Shelf) {
        rest_idle_readers();
        rest_idle_readers();
        shelf.remove(1);
    }
    for lookup in LOOKUPS {
        Race::check(2, move |race| race.run(&Shelf::new(&[1]), Shelf::enrol, lookup, rest_and_remove));
    }
}

#[test]
fn a_record_that_rests_wakes_while_a_node_is_removed() {
    fn enrol_and_rest(shelf: &Shelf) {
        shelf.enrol();
        rest_idle_readers();
        rest_idle_readers();
    }
    against_removal(3, || Shelf::new(&[1]), enrol_and_rest, LOOKUPS[0]);
}

/// Counts a hit as a cache does, and then the entry must stay in the index until the pin goes.
fn hit_and_look_again(shelf: &Shelf) {
    let is_hit = |pin: &Pin| pin.node().mark.is_plain_hit() || pin.node().mark.hit() == Welcome::Counted;
    if let Some(pin) = shelf.find(1).filter(is_hit) {
        assert!(shelf.find(1).is_some_and(|again| again.link() == pin.link()), "a pinned entry was evicted");
    }
}

#[test]
fn withdrawing_a_list_leaves_a_pinned_entry() {
    fn evict(shelf: &Shelf) {
        let mut chosen = vec![shelf.link(1)];
        // SAFETY: this is the writer, and the node is in the index.
        unsafe {
            Clock::new().lap.withdraw_all(&mut chosen, |link| link.node());
            chosen.into_iter().for_each(|link| shelf.index.remove(link));
        }
    }
    for (hits, is_cooled) in [(0, false), (3, false), (3, true)] {
        Race::check(3, move |race| {
            let shelf = Shelf::new(&[1]);
            (0..hits).for_each(|_| hit_and_look_again(&shelf));
            if is_cooled {
                let mut clock = Clock::new();
                // SAFETY: the node is on no list, and outlives the clock.
                unsafe { clock.push(shelf.link(1), List::Recurrent) };
                assert!(clock.evict(&shelf.owner, |_, _, _| Verdict::Skip).is_none());
            }
            race.run(&shelf, Shelf::enrol, hit_and_look_again, evict);
        });
    }
}

/// With two nodes, the hand takes the hits off both, and the fence that it runs for the first must do for the second.
#[test]
fn the_clock_leaves_a_pinned_entry() {
    fn evict(shelf: &Shelf) {
        let (mut clock, mut pins) = (Clock::new(), Pins::unfenced());
        let links: Vec<_> = shelf.entries.lock().unwrap().iter().map(|entry| entry.1).collect();
        let mut judge =
            |_, node: &Node, lap: &mut Lap| if lap.withdraw(node, &mut pins) { Verdict::Take } else { Verdict::Skip };
        // SAFETY: this is the writer. The nodes are in the index and on no list, and outlive the clock.
        unsafe {
            links.into_iter().for_each(|link| clock.push(link, List::Cold));
            while let Some(link) = clock.evict(&shelf.owner, &mut judge) {
                shelf.index.remove(link);
            }
        }
    }
    for (keys, hits) in [(&[1][..], 0), (&[1], 3), (&[0, 1], 3)] {
        Race::check(2, move |race| {
            let shelf = Shelf::new(keys);
            keys.iter().for_each(|&key| (0..hits).for_each(|_| _ = shelf.find(key).unwrap().node().mark.hit()));
            race.run(&shelf, Shelf::enrol, hit_and_look_again, evict);
        });
    }
}

#[test]
fn a_node_is_ready_only_after_its_value_is_written() {
    check(2, || {
        let node = Arc::new(Node::new(0, 0, false));
        let shared = node.clone();
        note_access(&*node);
        let reader = spawn(move || _ = shared.mark.is_ready().then(|| note_access(&*shared)));
        note_access(&*node);
        node.mark.set_ready();
        reader.join().unwrap();
    });
}

/// One thread finds the record idle, and the writer on another then passes it over.
#[test]
fn a_record_is_put_to_rest_by_another_thread_than_the_writer() {
    check(2, || {
        let shelf = Shelf::new(&[1]);
        let pin = shelf.find(1);
        rest_idle_readers();
        *shelf.pin.lock().unwrap() = pin;
        among_three(&shelf, |shelf| assert_eq!(key_of(&shelf.take_pin()), 1), |_| rest_idle_readers());
    });
}
