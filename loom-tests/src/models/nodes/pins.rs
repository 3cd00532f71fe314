//! Pins against the removal of their nodes.

use super::*;

#[test]
fn a_lookup_races_with_a_removal() {
    for lookup in LOOKUPS {
        against_removal(3, || Shelf::new(&[1]), Shelf::enrol, lookup);
    }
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

/// The writer may see only the slot's next pin, which must then order the reads under the last one.
#[test]
fn a_slot_that_another_thread_empties_is_used_again_while_its_last_node_is_removed() {
    for lookup in [|shelf: &Shelf| drop(shelf.find(2)), |shelf: &Shelf| drop(shelf.search(2))] {
        check(2, move || {
            among_three(&shelf_with_a_pin(false), lookup, |shelf| assert_eq!(key_of(&shelf.take_pin()), 1));
        });
    }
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

/// The reader finds the old node in the way, and then confirms its pin on the new one.
#[test]
fn a_lookup_races_with_the_reuse_of_a_nodes_address() {
    fn reuse(shelf: &Shelf) {
        shelf.remove(1);
        if shelf.disposed_of() == 1 {
            let link = shelf.link(1);
            // SAFETY: this is the writer. The entry was dropped, and its memory is still allocated.
            unsafe {
                link.0.cast().write(Entry { node: Node::new(hash(1), 0, false), key: Watched::new(1) });
                assert!(shelf.index.insert(link, &shelf.owner));
            }
        }
    }
    for lookup in LOOKUPS {
        Race::check(2, move |race| race.run(&Shelf::new(&[1]), Shelf::enrol, lookup, reuse));
    }
}
