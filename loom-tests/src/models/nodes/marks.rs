//! Hits against the withdrawal of their nodes.

use super::*;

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
