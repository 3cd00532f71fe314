//! Cursors.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

use granule::{ErrorKind, MIB};

use crate::{open, tenant};

#[test]
fn the_persistent_area_lasts_and_the_run_time_area_does_not() {
    let session = open(&tenant(), "areas");
    let mut cursor = session.cursor(|| vec![vec![1u8; 1000]]).unwrap();
    for executions in 1..4 {
        let work = || {
            let _here = session.dedicate().unwrap();
            cursor.execute(|rows, run_time| {
                rows.push(run_time.alloc_slice_fill_copy(MIB, 1u8)[..1000].to_vec());
                session.used()
            })
        };
        assert!(thread::scope(|workers| workers.spawn(work).join()).unwrap().unwrap() > MIB);
        assert_eq!((session.used() / 1000, cursor.len()), (executions + 1, executions + 1));
    }
    drop(cursor);
    assert_eq!(session.used(), 0);
}

#[test]
fn the_fifty_first_cursor_is_an_error() {
    let memory = tenant();
    let session = open(&memory, "many");
    let mut cursors: Vec<_> = (0..50).map(|number| session.cursor(|| number).unwrap()).collect();
    let error = session.cursor::<()>(|| unreachable!()).unwrap_err();
    assert!(error.kind() == ErrorKind::LimitExceeded && error.to_string().contains("50 cursors"), "{error}");
    cursors.pop();
    assert!(session.open_cursors() == 49 && session.cursor(|| 0).is_ok());

    let single = memory.session("single").max_cursors(1).open().unwrap();
    assert!(single.cursor(|| single.cursor(|| ())).unwrap().is_err());
}

#[test]
fn a_panic_gives_back_the_place_and_the_run_time_area() {
    let session = open(&tenant(), "panics");
    assert!(catch_unwind(|| session.cursor::<()>(|| resume_unwind(Box::new(()))).is_ok()).is_err());
    let mut cursor = session.cursor(|| ()).unwrap();
    let fail = || cursor.execute(|(), run_time| resume_unwind(Box::new(_ = run_time.alloc([0u8; 5000]))));
    assert!(catch_unwind(AssertUnwindSafe(fail)).is_err());
    assert_eq!((session.open_cursors(), session.used()), (1, 0));
}

#[test]
fn the_sessions_limit_and_its_close_stop_a_cursor() {
    let session = tenant().session("stopped").limit(MIB).open().unwrap();
    assert!(session.cursor(|| vec![1u8; 2 * MIB]).is_err() && session.open_cursors() == 0);
    session.set_limit(MIB);
    let mut cursor = session.cursor(|| ()).unwrap();
    let oversized = cursor.execute(|(), run_time| run_time.alloc_slice_fill_copy(2 * MIB, 1u8).len());
    assert_eq!(oversized.unwrap_err().kind(), ErrorKind::LimitExceeded);
    session.close();
    assert_eq!(cursor.execute::<()>(|(), _| unreachable!()).unwrap_err().kind(), ErrorKind::InvalidState);
}
