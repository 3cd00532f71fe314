//! Moving between shared space and a thread.

use std::cell::Cell;
use std::sync::mpsc;
use std::thread;

use granule::{Dedicated, ErrorKind, Location, Session};

use crate::{bytes_in, open, tenant};

fn is_shared(session: &Session) -> bool {
    matches!(session.location(), Location::Shared { .. })
}

#[test]
fn collections_stay_where_they_are_while_workers_take_turns() {
    let session = open(&tenant(), "moves");
    let mut variables = hashbrown::HashMap::new_in(session.clone());
    let text = session.enter(|| "x".repeat(1000));
    for turn in 0..4 {
        let (used, address) = (session.used(), text.as_ptr().addr());
        let work = || {
            let _dedicated = session.dedicate().unwrap();
            assert!(
                matches!(session.location(), Location::Dedicated { thread, .. } if thread == thread::current().id())
            );
            assert_eq!((session.used(), text.as_ptr().addr()), (used, address));
            variables.extend((0..100).map(|key| ((turn, key), key)));
        };
        thread::scope(|workers| workers.spawn(work).join().unwrap());
        assert!(is_shared(&session));
    }
    assert_eq!(variables.values().sum::<i32>(), 4 * 4950);
    drop((variables, text));
    assert_eq!(session.used(), 0);
}

#[test]
fn a_dedicated_session_serves_other_threads_but_does_not_move_to_them() {
    let session = open(&tenant(), "taken");
    let _dedicated = session.dedicate().unwrap();
    let (location, block) = (session.location(), bytes_in(&session, 100_000));
    assert_eq!(session.dedicate().unwrap_err().kind(), ErrorKind::InvalidState);
    let visit = || {
        assert_eq!(session.dedicate().unwrap_err().kind(), ErrorKind::InvalidState);
        drop((block, bytes_in(&session, 5000)));
        assert!(session.used() <= 64 << 10);
    };
    thread::scope(|workers| workers.spawn(visit).join().unwrap());
    assert_eq!((session.location(), session.used()), (location, 0));
}

#[test]
fn guards_may_be_dropped_in_any_order_and_inside_the_session() {
    let memory = tenant();
    let sessions = [(); 3].map(|()| open(&memory, "guest"));
    let [first, mut second, third] = sessions.each_ref().map(|session| session.dedicate().unwrap());
    sessions[0].enter(|| drop((vec![1u8; 100], first)));
    second.try_release().unwrap();
    let again = sessions[1].dedicate().unwrap();
    drop(second);
    assert_eq!(sessions.each_ref().map(is_shared), [true, false, false]);
    sessions[2].close();
    drop((third, again));
    assert!(sessions.iter().all(|session| is_shared(session) && session.used() == 0));
    assert_eq!(sessions[2].dedicate().unwrap_err().kind(), ErrorKind::InvalidState);
}

#[test]
fn a_thread_that_exits_hands_back_even_a_forgotten_session() {
    let session = open(&tenant(), "forgotten");
    let visitor = session.clone();
    let worker = thread::spawn(move || {
        std::mem::forget(visitor.dedicate().unwrap());
        bytes_in(&visitor, 56)
    });
    let _block = worker.join().unwrap();
    assert!(is_shared(&session) && session.used() == 64);
    drop(session.dedicate().unwrap());
}

#[test]
fn a_guard_in_a_thread_local_is_dropped_safely() {
    struct Late(Option<Dedicated>, Session, mpsc::Sender<bool>);
    impl Drop for Late {
        fn drop(&mut self) {
            drop((self.0.take(), self.1.dedicate(), bytes_in(&self.1, 100)));
            self.2.send(is_shared(&self.1)).unwrap();
        }
    }
    thread_local!(static LATE: Cell<Option<Late>> = const { Cell::new(None) });

    // The order of first use decides which thread-local is destroyed first.
    for used_first in [false, true] {
        let (session, (sender, receiver)) = (open(&tenant(), "late"), mpsc::channel());
        let visitor = session.clone();
        let worker = thread::spawn(move || {
            if used_first {
                LATE.take();
            }
            LATE.set(Some(Late(visitor.dedicate().ok(), visitor, sender)));
        });
        worker.join().unwrap();
        assert!(receiver.recv().unwrap() && session.used() == 0);
    }
}
