//! Tracked futures on tokio.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{ErrorKind, MIB, instance};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Barrier;

use crate::common::isolated;
use crate::{open, tenant};

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(4).build().unwrap()
}

/// Goes to the back of the queue, where any worker may take the task.
async fn hop() {
    let mut yielded = false;
    poll_fn(|context| {
        granule::outside(|| context.waker().wake_by_ref());
        if std::mem::replace(&mut yielded, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

#[test]
fn of_two_hundred_tasks_only_the_runaway_fails() {
    const RUNAWAY: usize = 77;
    let is_aborted = |task: usize| task % 10 == 3;
    isolated(|| {
        let (memory, runtime) = (tenant(), runtime());
        let sessions: Vec<_> =
            (0..200).map(|task| memory.session(&format!("task {task}")).limit(MIB).open().unwrap()).collect();
        let all_hold_memory = Arc::new(Barrier::new(201));
        let spawn = |task: usize| {
            let all_hold_memory = all_hold_memory.clone();
            runtime.spawn(sessions[task].track(async move {
                let mut rows = vec![vec![1u8; 5000]];
                all_hold_memory.wait().await;
                while task == RUNAWAY || rows.len() < 50 {
                    rows.push(vec![1; 100 + 20 * task]);
                    hop().await;
                }
                if is_aborted(task) {
                    pending::<()>().await;
                }
                rows.len()
            }))
        };
        let tasks: Vec<_> = (0..200).map(spawn).collect();
        runtime.block_on(all_hold_memory.wait());
        for (task, handle) in tasks.into_iter().enumerate() {
            if is_aborted(task) {
                assert!(sessions[task].used() >= 5000);
                handle.abort();
            }
            match runtime.block_on(handle) {
                Ok(Ok(rows)) => assert!(rows == 50 && task != RUNAWAY),
                Ok(Err(error)) => assert!(task == RUNAWAY && error.to_string().contains("task 77"), "{error}"),
                Err(error) => assert!(is_aborted(task) && error.is_cancelled()),
            }
        }
        assert!(sessions[RUNAWAY].peak() < MIB + MIB / 8);
        drop((runtime, all_hold_memory));
        assert!(sessions.iter().all(|session| session.used() == 0));
        drop(sessions);
        assert_eq!(memory.used(), 0);
        instance().verify().unwrap();
    });
}

#[test]
fn a_sessions_collections_are_held_across_await() {
    let (session, runtime) = (open(&tenant(), "await"), runtime());
    let (mut list, mut map) = (VecIn::new_in(session.clone()), hashbrown::HashMap::new_in(session.clone()));
    let task = runtime.spawn(async move {
        for number in 0..100 {
            list.push(number);
            tokio::task::yield_now().await;
            map.insert(number, list.len());
        }
        map
    });
    let map = runtime.block_on(task).unwrap();
    assert!(map[&99] == 100 && session.used() >= 100 * 12);
}

#[test]
fn the_future_is_dropped_before_the_error_is_returned() {
    let session = tenant().session("dropped").limit(MIB).open().unwrap();
    let tracked = pin!(session.track(async {
        let held = vec![1u8; 2 * MIB];
        pending::<()>().await;
        held
    }));
    let Poll::Ready(Err(error)) = tracked.poll(&mut Context::from_waker(Waker::noop())) else { panic!("it went on") };
    assert_eq!((error.kind(), session.used()), (ErrorKind::LimitExceeded, 0));
}

#[test]
fn closing_stops_a_future_at_its_next_poll() {
    let (session, context) = (open(&tenant(), "closed"), &mut Context::from_waker(Waker::noop()));
    let mut tracked = pin!(session.track(async {
        hop().await;
        unreachable!("it was polled after the close");
    }));
    assert!(tracked.as_mut().poll(context).is_pending());
    session.close();
    assert!(matches!(tracked.poll(context), Poll::Ready(Err(error)) if error.kind() == ErrorKind::InvalidState));
}
