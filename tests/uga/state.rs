//! Typed state.

use std::panic::catch_unwind;
use std::sync::{Arc, Barrier};
use std::thread;

use granule::{ErrorKind, Session};

use crate::{open, tenant};

#[test]
fn there_is_one_value_for_each_type_and_the_session_pays() {
    let session = open(&tenant(), "state");
    let text = session.state(|| "x".repeat(session.state(|| 5000usize).map_or(0, |len| *len))).unwrap();
    assert!(Arc::ptr_eq(&text, &session.state::<String>(|| unreachable!()).unwrap()));
    assert!(text.len() == 5000 && session.used() > 5000);
}

#[test]
fn values_are_dropped_at_the_close_or_with_the_last_handle() {
    let memory = tenant();
    let [closed, dropped] = [(); 2].map(|()| open(&memory, "state"));
    let values = [&closed, &dropped].map(|session| Arc::downgrade(&session.state(|| vec![0u8; 100]).unwrap()));
    assert!(values.iter().all(|value| value.strong_count() == 1));
    closed.close();
    drop(dropped);
    assert!(values.iter().all(|value| value.strong_count() == 0));
    assert_eq!(closed.state(|| 1).unwrap_err().kind(), ErrorKind::InvalidState);
    drop(values);
    assert_eq!(memory.used(), 0);
}

#[test]
fn racing_threads_get_the_same_value() {
    let (session, inside) = (open(&tenant(), "race"), Barrier::new(2));
    let get = |number: u8| session.state(|| (inside.wait(), number).1).unwrap();
    let (first, second) = thread::scope(|threads| {
        let other = threads.spawn(|| get(1));
        (get(2), other.join().unwrap())
    });
    assert!(Arc::ptr_eq(&first, &second));
}

#[test]
fn an_initialiser_may_panic_or_close_and_a_drop_may_use_the_session() {
    struct Meddler(Session);
    impl Drop for Meddler {
        fn drop(&mut self) {
            assert!(self.0.state(|| 0u8).is_err());
            self.0.close();
        }
    }
    let memory = tenant();
    let [first, second] = [(); 2].map(|()| open(&memory, "meddled"));
    assert!(catch_unwind(|| _ = first.state::<Meddler>(|| std::panic::resume_unwind(Box::new(())))).is_err());
    first.state(|| Meddler(first.clone())).unwrap();
    first.close();
    assert!(second.state(|| (second.close(), Meddler(second.clone()))).is_err());
    assert_eq!(memory.used(), 0);
}
