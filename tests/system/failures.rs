//! Every component at work while the Nth system call fails, for every N.

use std::error::Error;
use std::io::{Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::{env, thread};

use granule::allocator_api2::vec::Vec as VecIn;
use granule::storage::{FileSink, FileStore};
use granule::{Arena, Cache, KIB, MIB, Sorter, instance};

use crate::common::Process;
use crate::common::folder::Folder;
use crate::mock::{CALLS, FAILING};

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

/// Grows a vector through extents and mappings of its own. Its ends are checked at each step.
fn heap() -> Outcome {
    let mut bytes = vec![7u8];
    for len in [MIB, 9 * MIB, 12 * MIB, 40 * MIB] {
        let grown = bytes.try_reserve_exact(len);
        assert_eq!(bytes[0], 7);
        grown?;
        bytes.spare_capacity_mut()[len - 1].write(1);
    }
    drop(bytes);
    // What could not be given back must not be taken for zeros.
    for _ in 0..2 {
        let zeros = instance().shared_pool().recreatable(MIB, |bytes| {
            assert!(bytes.iter().step_by(KIB).all(|&byte| byte == 0));
            bytes.fill(1);
        });
        drop(zeros?);
        instance().shared_pool().flush();
        instance().trim();
    }
    Ok(())
}

fn sessions() -> Outcome {
    let sessions: Vec<_> = (0..300).map(|_| instance().session("user").open()).collect::<Result<_, _>>()?;
    let work = move || -> Outcome {
        let (_dedicated, mut rows) = (sessions[0].dedicate()?, VecIn::<u8, _>::new_in(sessions[0].clone()));
        rows.try_reserve(9 * MIB).map_err(|_| sessions[0].last_refusal().unwrap())?;
        sessions[1].enter(|| Arena::new().try_alloc_slice_copy(&[0u8; 64 * KIB]).map(drop))?;
        Ok(())
    };
    thread::Builder::new().spawn(work)?.join().unwrap()
}

/// It reserves more than the target, and touches little of it.
fn caches() -> Outcome {
    let cache: Cache<u8, Vec<u8>> = instance().cache("values").open()?;
    for key in 0..40 {
        let mut value = Vec::new();
        let load = || value.try_reserve_exact(MIB).map(|()| value.push(key)).map(|()| value);
        assert_eq!(cache.get_or_load(&key, load)?[0], key);
    }
    Ok(())
}

fn work_areas() -> Outcome {
    let area = instance().work_area("sort").limit(256 * KIB).open()?;
    let (mut sorter, mut spill, mut text) = (Sorter::new(area.clone()), area.spill(), String::new());
    (0..200u8).rev().try_for_each(|key| sorter.push(&[key; 1000]))?;
    let mut sorted = sorter.finish()?;
    for key in 0..200 {
        assert_eq!(sorted.next_record()?, Some(&[key; 1000][..]));
    }
    spill.write_all(b"rows")?;
    spill.finish()?.read_to_string(&mut text)?;
    assert_eq!(text, "rows");
    Ok(())
}

fn storage() -> Outcome {
    let folder = Folder::new("failures");
    let redo = instance().redo_buffer("redo", FileSink::open(folder.0.join("redo"))?).open()?;
    let file =
        instance().buffer_cache().file("blocks", FileStore::open(folder.0.join("blocks"))?).redo(&redo).open()?;
    for number in 0..40 {
        let mut block = file.create(number)?;
        block[0] = redo.append(b"change")? as u8;
    }
    file.flush()?;
    assert_eq!(file.read(39)?[0], 40);
    Ok(())
}

const PARTS: [fn() -> Outcome; 5] = [heap, sessions, caches, work_areas, storage];

/// Prints whether the failure was reached, and the errors.
fn run_with_failures(first: usize, count: usize) {
    let first = CALLS.load(Relaxed) + first;
    FAILING[1].store(first + count - 1, Relaxed);
    FAILING[0].store(first, Relaxed);
    instance().set_target(36 * MIB).unwrap();
    let errors: Vec<_> = PARTS.iter().filter_map(|part| Some(part().err()?.to_string())).collect();
    let (reached, _) = (CALLS.load(Relaxed) > first, instance().report());
    instance().verify().unwrap();

    FAILING[0].store(usize::MAX, Relaxed);
    PARTS.iter().for_each(|part| part().expect("the system works again"));
    instance().verify().unwrap();
    let causes = ["refused", "allocat", "No space left", "temporarily unavailable"];
    assert!(errors.iter().all(|error| reached && causes.iter().any(|cause| error.contains(cause))), "{errors:?}");
    println!("reached: {reached}, errors: {}", errors.len());
}

fn fail_each_call(count: usize) {
    if let Ok(first) = env::var("FIRST_FAILURE") {
        return drop(Process::new().run(|| run_with_failures(first.parse().unwrap(), count)));
    }
    let name = thread::current().name().unwrap().to_owned();
    // On a new thread each run is the first, as it is in the child.
    let run = |first: usize| {
        let process = Process::new().env("FIRST_FAILURE", first.to_string());
        let thread = thread::Builder::new().name(name.clone()).spawn(|| process.run(|| ()).unwrap().stdout);
        thread.unwrap().join().unwrap_or_else(|_| panic!("at call {first}"))
    };
    let outputs: Vec<_> = (0..).map(run).take_while(|output| output.contains("reached: true")).collect();
    let failed = outputs.iter().filter(|output| !output.contains("errors: 0")).count();
    println!("measured {} calls, of which {failed} led to an error", outputs.len());
    assert!(outputs.len() > 25 && failed > 0);
}

#[test]
fn any_one_call_may_fail() {
    fail_each_call(1);
}

#[test]
fn all_calls_from_any_one_on_may_fail() {
    fail_each_call(usize::MAX / 2);
}
