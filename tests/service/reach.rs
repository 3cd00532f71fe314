//! A session's reach into tasks, threads, readers and loads.

use std::future::pending;
use std::io::{self, BufRead, Read, Write};

use granule::{Cache, Checked, Config, ErrorKind, KIB, LoadError, MIB, Session, inherit, inherit_fn, outside};
use rayon::prelude::*;

use crate::{Task, block, now, rows, runtime, tenant};

fn current() -> Option<String> {
    Session::current().map(|session| session.name())
}

#[test]
fn the_current_session_follows_the_scopes_and_survives_a_panic() {
    let memory = tenant(Config::new());
    let [outer, inner] = ["outer", "inner"].map(|name| memory.session(name).open().unwrap());
    let (cache, area) = (memory.cache::<u8, u8>("cache").open().unwrap(), memory.work_area("area").open().unwrap());
    outer.enter(|| {
        assert_eq!(inner.enter(current).unwrap(), "inner");
        assert_eq!((outside(current), now(granule::outside_async(async { current() }))), (None, None));
        assert_eq!(area.enter(current).unwrap(), "outer");
        cache.get_or_insert_with(&0, || current().unwrap().len() as u8).unwrap();
        assert!(std::panic::catch_unwind(|| inner.enter(|| std::panic::resume_unwind(Box::new(())))).is_err());
        assert_eq!(current().unwrap(), "outer");
    });
    assert_eq!(current(), None);
}

#[test]
fn spawned_work_counts_in_the_session_and_keeps_it_open() {
    let (memory, runtime) = (tenant(Config::new()), runtime());
    let session = now(memory.session("job").limit(8 * MIB).admit()).unwrap();
    let (task, thread, jobs) = session.enter(|| {
        let jobs: Vec<_> = (0..4).map(|_| inherit_fn(|| block(MIB))).collect();
        (inherit(async { (block(MIB), Session::current()) }), inherit_fn(|| block(MIB)), jobs)
    });
    drop(session);
    let (_in_task, session) = runtime.block_on(runtime.spawn(task)).unwrap().unwrap();
    let _on_thread = std::thread::spawn(thread).join().unwrap();
    let _on_rayon: Vec<_> = jobs.into_par_iter().map(|job| job()).collect();
    assert_eq!(session.unwrap().used() / MIB, 6);
    assert_eq!(memory.report().admission.running, 0);
}

#[test]
fn work_that_inherits_no_session_is_in_none_wherever_it_runs() {
    let session = tenant(Config::new()).session("host").open().unwrap();
    let (job, task) = (inherit_fn(|| (block(MIB), current())), inherit(async { (block(MIB), current()) }));
    let [first, second] = session.enter(|| [job(), now(task).unwrap()]);
    assert!(first.1.is_none() && second.1.is_none() && session.used() < MIB);
}

#[test]
fn a_thread_that_passes_the_limit_wakes_the_sleeping_tasks_of_its_session() {
    let session = now(tenant(Config::new()).session("job").limit(MIB).admit()).unwrap();
    let sleepers = [Task::pending(session.track(pending::<()>())), Task::pending(session.enter(|| inherit(pending())))];
    let job = session.enter(|| inherit_fn(|| (block(2 * MIB), granule::check())));
    let error = std::thread::spawn(job).join().unwrap().1.unwrap_err();
    assert!(error.kind() == ErrorKind::LimitExceeded && !error.is_retryable());
    assert!(sleepers.into_iter().all(|sleeper| sleeper.finish().is_err()));
}

#[test]
fn a_checked_reader_or_writer_fails_past_the_limit() {
    let memory = tenant(Config::new());
    let uses: [fn() -> io::Result<()>; 3] = [
        || Checked::new(io::repeat(1)).read_to_end(&mut Vec::new()).map(drop),
        || Checked::new(io::BufReader::new(io::repeat(1))).read_until(0, &mut Vec::new()).map(drop),
        || Ok(Checked::new(Vec::new())).and_then(|mut writer| (0..).try_for_each(|_: u64| writer.write_all(&[0; KIB]))),
    ];
    for endless in uses {
        let session = memory.session("job").limit(MIB).open().unwrap();
        assert_eq!(session.enter(endless).unwrap_err().kind(), io::ErrorKind::OutOfMemory);
        assert!(session.peak() < 4 * MIB);
    }
}

#[test]
fn a_load_is_held_to_the_limit_of_an_admitted_session_and_of_no_other() {
    let memory = tenant(Config::new());
    let cache: Cache<u8, Vec<Vec<u8>>> = memory.cache("pages").open().unwrap();
    let admit = || now(memory.session("job").limit(4 * MIB).admit()).unwrap();

    let session = admit();
    (0..10).for_each(|key| drop(session.enter(|| cache.get_or_insert_with(&key, || rows(MIB))).unwrap()));
    assert!(session.check().is_ok() && session.used() < MIB);
    let error = session.enter(|| cache.get_or_insert_with(&10, || rows(5 * MIB))).unwrap_err();
    assert!(error.kind() == ErrorKind::LimitExceeded && session.check().is_err() && cache.get(&10).is_none());

    let mut made = 0;
    let checking = || (0..).map(|_: u64| granule::check().map(|()| (made += KIB, block(KIB)).1)).collect();
    assert!(matches!(admit().enter(|| cache.get_or_load(&11, checking)), Err(LoadError::Loader(_))));
    assert!((3 * MIB..5 * MIB).contains(&made));

    let sleeping = async { Ok::<_, ()>((rows(5 * MIB), pending::<()>().await).0) };
    assert!(matches!(admit().enter(|| now(cache.get_or_load_async(&12, sleeping))), Err(LoadError::Cache(_))));

    let elsewhere = || std::thread::spawn(inherit_fn(|| rows(5 * MIB))).join().unwrap();
    assert!(admit().enter(|| cache.get_or_insert_with(&13, elsewhere)).is_err());

    let plain = memory.session("plain").limit(4 * MIB).open().unwrap();
    assert!(plain.enter(|| cache.get_or_insert_with(&10, || rows(5 * MIB))).is_ok() && plain.check().is_ok());
}

#[test]
fn what_a_load_makes_through_inherit_is_weighed_with_the_entry() {
    let (memory, runtime) = (tenant(Config::new()), runtime());
    let cache: Cache<u8, Vec<u8>> = memory.cache("pages").max_size(16 * MIB).open().unwrap();
    for key in 0..40 {
        let on_thread = || std::thread::spawn(inherit_fn(|| block(MIB))).join().unwrap();
        let in_task = async { runtime.spawn(inherit(async { block(MIB) })).await.unwrap() };
        match key % 2 {
            0 => drop(cache.get_or_insert_with(&key, on_thread).unwrap()),
            _ => drop(runtime.block_on(cache.get_or_load_async(&key, in_task)).unwrap()),
        }
    }
    assert!((12..=16).contains(&cache.len()), "{} entries", cache.len());

    let mut later = None;
    cache.get_or_insert_with(&99, || (later = Some(inherit_fn(|| block(32 * MIB))), Vec::new()).1).unwrap();
    let _not_the_caches = later.unwrap()();
    assert!(memory.used() < 20 * MIB);
}
