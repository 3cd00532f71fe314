//! Lookups against changes to the index and the replacement of its table.

use super::*;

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
fn a_lookup_races_with_the_replacement_of_the_table_where_heavy_fences_fail() {
    Race::check(3, |race| {
        refuse_heavy_fences();
        search_races_with_growth(race, Shelf::enrol);
    });
}
