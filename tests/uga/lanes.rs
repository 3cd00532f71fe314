//! Limits and figures stay exact after many requests, when threads hold credit for the sessions to come.

use std::thread;

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Config, Instance, KIB, MIB, Session, instance};

use crate::common::{Rng, isolated};
use crate::{bytes_in, open, tenant};

fn serve(memory: &Instance) {
    (0..100).for_each(|_| drop(bytes_in(&open(memory, "request"), 200 * KIB)));
}

/// Serves requests on other threads, and then on this one.
fn serve_everywhere(memory: &Instance) {
    thread::scope(|threads| (0..3).for_each(|_| _ = threads.spawn(|| serve(memory))));
    serve(memory);
}

fn reserve(session: &Session, len: usize) -> Option<VecIn<u8, Session>> {
    let mut block = VecIn::new_in(session.clone());
    block.try_reserve_exact(len).ok().map(|()| block)
}

#[test]
fn figures_leave_out_what_threads_hold_in_advance() {
    let memory = tenant();
    let figures: [fn(&Instance) -> usize; 3] =
        [Instance::used, |memory| memory.shared_pool().used(), |memory| memory.report().summary.used];
    for figure in figures {
        serve_everywhere(&memory);
        assert_eq!(figure(&memory), 0);
    }
    serve_everywhere(&memory);
    let session = open(&memory, "listed");
    let _block = bytes_in(&session, MIB);
    let listed: Vec<_> = memory.report().sessions.into_iter().map(|one| (one.name, one.used)).collect();
    assert_eq!(listed, [("listed".into(), MIB)]);
}

#[test]
fn all_of_an_instances_limit_can_be_had_and_no_more() {
    let memory = Instance::new(Config::new().limit(64 * MIB)).unwrap();
    serve_everywhere(&memory);
    let session = open(&memory, "greedy");
    let blocks: Vec<_> = (0..1000).map_while(|_| reserve(&session, 128 * KIB)).collect();
    assert_eq!((blocks.len() * 128 * KIB, memory.peak()), (64 * MIB, 64 * MIB));
}

#[test]
fn a_sessions_own_limit_is_exact() {
    let memory = tenant();
    serve(&memory);
    let (session, mut blocks) = (memory.session("exact").limit(64_000).open().unwrap(), Vec::with_capacity(1001));
    session.enter(|| blocks.extend((0..1000).map(|_| Box::new([0u8; 56]))));
    session.check().unwrap();
    session.enter(|| blocks.push(Box::new([0; 56])));
    assert!(session.check().is_err());
}

#[test]
fn the_largest_session_is_ended_whichever_thread_opened_it() {
    let memory = Instance::new(Config::new().limit(64 * MIB)).unwrap();
    let take = |len| {
        serve(&memory);
        let session = open(&memory, "holder");
        (bytes_in(&session, len), session)
    };
    let (_block, large) = thread::scope(|threads| threads.spawn(|| take(40 * MIB)).join().unwrap());
    let (_block, small) = take(30 * MIB);
    assert!(large.check().is_err() && small.check().is_ok());
}

#[test]
fn a_lowered_limit_binds_the_next_request() {
    let memory = tenant();
    serve_everywhere(&memory);
    let session = open(&memory, "late");
    memory.set_limit(4 * MIB).unwrap();
    let _block = reserve(&session, 4 * MIB).unwrap();
    assert!(reserve(&session, 8).is_none());
}

#[test]
fn all_of_the_shared_pool_can_be_had_at_once() {
    let memory = Instance::new(Config::new().set("tuning", "manual").unwrap().shared_pool_size(16 * MIB)).unwrap();
    serve_everywhere(&memory);
    memory.shared_pool().permanent(16 * MIB - 128 * KIB).unwrap();
}

/// There are more instances than a thread has leases, and sessions and their blocks change threads.
#[test]
fn the_books_agree_after_requests_reports_and_moves_on_many_threads() {
    isolated(|| {
        let (tenants, tray) = ([(); 6].map(|()| tenant()), std::sync::Mutex::new(Vec::new()));
        let work = |seed| {
            let mut rng = Rng::new(seed);
            for step in 0..20_000 {
                let memory = &tenants[(step / 500 + rng.below(2)) % tenants.len()];
                let session = memory.session("request").limit(100 * KIB).open().unwrap();
                let block = bytes_in(&session, rng.size(1, 128 * KIB));
                let mut tray = tray.lock().unwrap();
                tray.push((block, session));
                let place = rng.below(300);
                let Some((block, session)) = (place < tray.len()).then(|| tray.swap_remove(place)) else { continue };
                drop(tray);
                match rng.below(200) {
                    0 => _ = memory.used(),
                    1..5 => session.close(),
                    5..10 => drop(session.dedicate().map(|_guard| bytes_in(&session, 50 * KIB))),
                    10..15 => drop(session.work_area("sort").open()),
                    _ => {}
                }
                drop((bytes_in(&session, rng.size(1, 64 * KIB)), session, block));
            }
        };
        thread::scope(|threads| (0..6).for_each(|seed| _ = threads.spawn(move || work(seed))));
        instance().verify().unwrap();
        drop(tray);
        assert!(tenants.iter().all(|memory| memory.used() == 0 && memory.peak() < 256 * MIB));
    });
}

#[cfg(unix)]
#[test]
fn a_forked_child_finds_no_lane_locked() {
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::Relaxed;

    isolated(|| {
        let (memory, stop) = (tenant(), AtomicBool::new(false));
        let child_succeeds = |_| {
            let mut status = 0;
            // SAFETY: the child uses only the accounts and system calls, and leaves by `_exit`. The alarm ends a hang.
            unsafe {
                let child = libc::fork();
                if child == 0 {
                    libc::alarm(20);
                    libc::_exit((memory.used() > MIB).into());
                }
                child > 0 && libc::waitpid(child, &mut status, 0) == child && status == 0
            }
        };
        thread::scope(|threads| {
            threads.spawn(|| {
                while !stop.load(Relaxed) {
                    serve(&memory);
                }
            });
            let succeeded = (0..300).all(child_succeeds);
            stop.store(true, Relaxed);
            assert!(succeeded);
        });
    });
}
