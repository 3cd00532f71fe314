//! Sessions that grow after they were let in.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use granule::{Config, Error, Instance, KIB, MIB, Session};
use tokio::sync::{Mutex, Semaphore};

use crate::common::{isolated, within};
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

/// Polls each future whenever it has been woken, until all have finished.
fn run_all<T>(futures: impl Iterator<Item = impl Future<Output = T>>) -> Vec<T> {
    let (mut tasks, mut results): (Vec<_>, _) = (futures.map(Task::new).collect(), Vec::new());
    let mut poll = |task: &mut Task<'_, T>| task.poll().map(|result| results.push(result)).is_none();
    tasks.retain_mut(&mut poll);
    assert!(within(PATIENCE, || {
        while tasks.iter().any(Task::is_woken) {
            tasks.retain_mut(|task| !task.is_woken() || poll(task));
        }
        tasks.is_empty()
    }));
    results
}

/// Sessions that were all let in, because as many of their name have been cheap.
fn crowd_of_one_name(memory: &Instance, count: usize, limit: usize) -> Vec<Session> {
    let admit = || memory.session("job").limit(limit).admit();
    loop {
        let sessions: Vec<_> = (0..count).map_while(|_| Task::new(admit()).poll()).map(Result::unwrap).collect();
        if sessions.len() == count {
            return sessions;
        }
    }
}

/// Takes a connection three times, and keeps 1 MiB from each.
async fn query_thrice(pool: &Semaphore) {
    let mut results = Vec::new();
    for _ in 0..3 {
        let _connection = pool.acquire().await;
        pass().await;
        results.push(block(MIB));
    }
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
    assert!(run_all((0..200).map(|_| job())).iter().all(Result::is_ok));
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
fn a_closure_is_never_held_back_since_its_thread_may_be_needed() {
    let memory = tenant(Config::new());
    teach(&memory, "job", KIB);
    let [old, young] = [(); 2].map(|()| now(memory.session("job").limit(48 * MIB).admit()).unwrap());
    let _held = now(old.track(async { block(44 * MIB) })).unwrap();
    young.enter(|| granule::inherit_fn(|| ()))();
    assert_eq!(memory.report().admission.stalled, 0);
}

#[test]
fn sessions_that_share_a_pool_all_finish_when_their_name_turns_dear() {
    let (memory, pool) = (tenant(Config::new()), Semaphore::new(4));
    teach(&memory, "job", KIB);
    let job = || async { memory.session("job").limit(4 * MIB).admit().await?.track(query_thrice(&pool)).await };
    assert!(run_all((0..100).map(|_| job())).iter().all(Result::is_ok));
    assert!(memory.peak() <= 64 * MIB * 11 / 10, "{} MiB", memory.peak() / MIB);
}

#[test]
fn a_stall_that_no_order_can_resolve_ends_paused_sessions_and_not_the_service() {
    let (memory, pool) = (tenant(Config::new()), Semaphore::new(4));
    let sessions = crowd_of_one_name(&memory, 100, 4 * MIB);
    memory.configure(Config::new().admission_timeout(Duration::ZERO)).unwrap();
    let results = run_all(sessions.into_iter().map(|session| session.track(query_thrice(&pool))));
    assert!(results.iter().filter(|result| result.is_ok()).count() >= 10);
    assert!(results.iter().all(|result| result.as_ref().map_or_else(Error::is_retryable, |()| true)));
    assert!(memory.peak() <= 64 * MIB * 5 / 4, "{} MiB", memory.peak() / MIB);
}

#[test]
fn a_crowd_that_is_spread_over_many_new_names_is_paused_too() {
    let (memory, names) = (tenant(Config::new()), Vec::from_iter((0..100).map(|number| format!("/item/{number}"))));
    names.iter().for_each(|name| teach(&memory, name, KIB));
    let sessions: Vec<_> = names.iter().map(|name| now(memory.session(name).limit(4 * MIB).admit()).unwrap()).collect();
    let results =
        run_all(sessions.into_iter().map(|session| session.track(async { drop((block(3 * MIB), pass().await)) })));
    assert!(results.iter().all(Result::is_ok) && memory.peak() <= 64 * MIB * 11 / 10, "{} MiB", memory.peak() / MIB);
}

#[test]
fn thousands_of_small_sessions_that_creep_up_are_paused_and_not_ended() {
    isolated(|| {
        let memory = granule::instance();
        memory.set_target(64 * MIB).unwrap();
        let creep = || async {
            let mut blocks = Vec::with_capacity(40);
            for _ in 0..40 {
                blocks.push(block(4 * KIB));
                pass().await;
            }
        };
        let results = run_all(crowd_of_one_name(memory, 1500, MIB).into_iter().map(|session| session.track(creep())));
        assert!(
            results.iter().all(Result::is_ok) && memory.peak() <= 64 * MIB * 11 / 10,
            "{} MiB",
            memory.peak() / MIB
        );
    });
}

#[test]
fn a_paused_session_does_not_add_to_what_its_name_has_left_behind() {
    let (memory, replies) = (tenant(Config::new()), RefCell::new(Vec::with_capacity(100)));
    let reply = |session: Session| session.track(async { replies.borrow_mut().push(block(3 * MIB)) });
    let tasks = crowd_of_one_name(&memory, 100, 4 * MIB).into_iter().map(reply).map(Task::new);
    let paused: Vec<_> = tasks.filter_map(|mut task| task.poll().is_none().then_some(task)).collect();
    assert!(paused.len() >= 70, "{} are paused", paused.len());
    replies.borrow_mut().clear();
    paused.into_iter().next().unwrap().finish().unwrap();
}
