//! Sessions that grow after they were let in.

use std::cell::Cell;

use granule::{Config, KIB, MIB};
use tokio::sync::Mutex;

use crate::common::within;
use crate::{PATIENCE, Task, block, now, teach, tenant};

/// Yields once, and wakes its task.
async fn pass() {
    let mut has_passed = false;
    std::future::poll_fn(|context| match std::mem::replace(&mut has_passed, true) {
        true => std::task::Poll::Ready(()),
        false => (context.waker().wake_by_ref(), std::task::Poll::Pending).1,
    })
    .await
}

#[test]
fn a_young_session_is_paused_until_the_older_one_has_finished() {
    let memory = tenant(Config::new());
    teach(&memory, "job", KIB);
    let [old, young] = [(); 2].map(|()| now(memory.session("job").limit(48 * MIB).admit()).unwrap());
    let held = now(old.track(async { block(44 * MIB) })).unwrap();
    let has_run = Cell::new(false);
    let paused = Task::pending(young.track(async { has_run.set(true) }));
    assert!(!has_run.get());
    drop((held, old));
    paused.finish().unwrap();
    assert!(has_run.get());
}

#[test]
fn sessions_that_all_grow_in_steps_stay_within_the_target_and_all_finish() {
    let memory = tenant(Config::new());
    teach(&memory, "job", KIB);
    let grow = || async {
        let mut blocks = Vec::new();
        for _ in 0..7 {
            blocks.push(block(MIB));
            pass().await;
        }
    };
    let job = || async { memory.session("job").limit(8 * MIB).admit().await?.track(grow()).await };
    let mut tasks: Vec<_> = (0..200).map(|_| Task::pending(job())).collect();
    assert!(within(PATIENCE, || {
        while tasks.iter().any(Task::is_woken) {
            tasks.retain_mut(|task| !task.is_woken() || task.poll().map(Result::unwrap).is_none());
        }
        tasks.is_empty()
    }));
    assert!(memory.peak() <= 64 * MIB * 11 / 10, "{} MiB", memory.peak() / MIB);
}

#[test]
fn a_paused_task_that_holds_a_lock_is_resumed_whether_or_not_it_then_grows() {
    for more in [0, 30 * MIB] {
        let (memory, lock) = (tenant(Config::new()), Mutex::new(()));
        teach(&memory, "job", KIB);
        let [old, young] = [(); 2].map(|()| now(memory.session("job").limit(48 * MIB).admit()).unwrap());
        let mut holder = Task::pending(young.track(async {
            let _guard = lock.lock().await;
            pass().await;
            let _more = block(more);
            for _ in 0..20 {
                pass().await;
            }
        }));
        let waiter = Task::pending(old.track(async {
            let _held = block(44 * MIB);
            drop(lock.lock().await);
        }));
        assert!(holder.poll().is_none());
        holder.finish().unwrap();
        drop(young);
        waiter.finish().unwrap();
        let counts = memory.report().admission;
        assert!(counts.stalled >= 1 && counts.ended == 0, "{counts:?}");
    }
}

#[test]
fn a_closure_of_a_paused_session_waits_before_it_starts() {
    let memory = tenant(Config::new());
    teach(&memory, "job", KIB);
    let [old, young] = [(); 2].map(|()| now(memory.session("job").limit(48 * MIB).admit()).unwrap());
    let held = now(old.track(async { block(44 * MIB) })).unwrap();
    let thread = std::thread::spawn(young.enter(|| granule::inherit_fn(|| ())));
    assert!(
        within(PATIENCE, || Some(memory.report().admission).is_some_and(|now| now.paused + now.stalled as usize != 0))
    );
    drop((held, old));
    thread.join().unwrap();
}
