//! Readers that come, rest and go, against the writers that look at their records.

use super::*;

#[test]
fn the_first_lookup_of_a_thread_races_with_a_removal() {
    against_removal(3, || Shelf::new(&[1]), |_| {}, LOOKUPS[0]);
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
    against_removal(3, || Shelf::new(&[1]), Shelf::enrol_and_rest, LOOKUPS[0]);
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

/// That record has no alert, so its new thread runs no full fence in the lookup.
#[test]
fn a_thread_takes_a_listed_record_while_a_node_is_removed() {
    let enrol_and_exit = |shelf: &Shelf| {
        shelf.enrol();
        exit_reader();
    };
    against_removal(2, || Shelf::new(&[1]), enrol_and_exit, LOOKUPS[0]);
}

#[test]
fn a_record_that_rests_wakes_while_the_table_is_replaced() {
    Race::check(3, |race| search_races_with_growth(race, Shelf::enrol_and_rest));
}

/// Removes key 1 while there is a pin on it, which the writer must find.
fn assert_pin_holds(shelf: &Shelf, pin: Pin) {
    shelf.remove(1);
    assert_eq!(shelf.disposed_of(), 0, "the record of a pin rests");
    drop(pin);
}

#[test]
fn a_record_whose_lookup_leaves_a_pin_does_not_rest() {
    Race::check(2, |race| {
        let shelf = Shelf::new(&[1]);
        let keep = |shelf: &Shelf| {
            let pin = shelf.find(1);
            *shelf.pin.lock().unwrap() = pin;
        };
        race.run(&shelf, Shelf::enrol, keep, |_| (0..2).for_each(|_| rest_idle_readers()));
        assert_pin_holds(&shelf, shelf.take_pin());
    });
}

#[test]
fn a_reader_that_clears_its_alert_is_no_longer_drowsy() {
    Race::check(2, |race| {
        let shelf = Shelf::new(&[1]);
        race.run(&shelf, Shelf::enrol, Shelf::enrol, |_| rest_idle_readers());
        rest_idle_readers();
        assert_pin_holds(&shelf, shelf.find(1).unwrap());
    });
}

#[test]
fn two_threads_put_records_to_rest_while_a_reader_takes_a_pin() {
    check(2, || {
        let shelf = Shelf::new(&[1]);
        shelf.enrol();
        let threads = [(); 2].map(|()| spawn(rest_idle_readers));
        let pin = shelf.find(1).unwrap();
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert_pin_holds(&shelf, pin);
    });
}
