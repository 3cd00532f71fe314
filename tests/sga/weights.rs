//! Values that own more than their loaders allocated, each scenario in a process of its own.

use std::hint::black_box;
use std::sync::Mutex;
use std::thread;

use granule::{Cache, CacheBuilder, CacheEntry, KIB, MIB, instance};
use regex::Regex;

use crate::common::kernel::Baseline;
use crate::common::{Rng, assert_at_most, isolated, within};
use crate::{PATIENCE, request};

/// The cache knows nothing of this type.
struct Body(Mutex<Vec<u8>>);

fn body(len: usize) -> Body {
    Body(Mutex::new(vec![1; len]))
}

/// Runs a scenario with a maximum of 32 MiB, and again with a target of that size.
fn bounded<V: Send + Sync + 'static>(what: &str, scenario: impl Fn(&Cache<usize, V>)) {
    peaks_under(46 * MIB, what, scenario);
}

/// As [`bounded`], with another peak that the maximum allows.
fn peaks_under<V: Send + Sync + 'static>(most: usize, what: &str, scenario: impl Fn(&Cache<usize, V>)) {
    for by_target in [false, true] {
        isolated(|| {
            let (baseline, builder) = (Baseline::now(), instance().cache(what));
            let builder: CacheBuilder<'_, _, _> = match by_target {
                true => instance().set_target(32 * MIB).map(|()| builder).unwrap(),
                false => builder.max_size(32 * MIB),
            };
            scenario(&builder.open().unwrap());
            assert_at_most(
                baseline.peak(),
                if by_target { 46 * MIB } else { most },
                format_args!("{what}, by target: {by_target}"),
            );
        });
    }
}

/// Loads a value that was built outside the loader, and returns whether it had to.
fn fetch(cache: &Cache<usize, Body>, key: usize, len: usize) -> bool {
    let missing = cache.get(&key).is_none();
    missing.then(|| body(len)).map(|body| cache.get_or_insert_with(&key, || body).unwrap());
    missing
}

#[test]
fn values_from_elsewhere_stay_within_the_bound_and_fill_it() {
    bounded("fetched", |cache| {
        let mut rng = Rng::new(1);
        (1000..4000).for_each(|key| _ = fetch(cache, key, 100 * KIB));
        let misses =
            (0..4000).map(|_| fetch(cache, rng.below(150), 100 * KIB)).skip(2000).filter(|missed| *missed).count();
        assert!(misses < 100, "{misses} misses, {cache:?}");
    });
}

#[test]
fn values_from_elsewhere_may_change_their_size() {
    // The pages of the small values are freed only some time after the large ones have come, whatever the weights.
    peaks_under(64 * MIB, "changing", |cache| {
        let mut rng = Rng::new(2);
        (0..20_000).for_each(|key| _ = fetch(cache, key, rng.size(KIB, 16 * KIB)));
        (20_000..21_000).for_each(|key| _ = fetch(cache, key, rng.size(64 * KIB, 512 * KIB)));
        (21_000..61_000).for_each(|key| _ = fetch(cache, key, 4 * KIB));
        assert!(cache.len() * 4 * KIB > 16 * MIB, "{cache:?}");
    });
}

#[test]
fn a_few_large_values_from_elsewhere_among_small_ones_stay_within_the_bound() {
    bounded("rare", |cache| {
        let mut rng = Rng::new(4);
        (0..60_000).for_each(|key| _ = fetch(cache, key, if rng.below(100) == 0 { 512 * KIB } else { KIB }));
        assert!(cache.len() > 1500, "{cache:?}");
    });
}

#[test]
fn regexes_that_grow_as_they_are_used_stay_within_the_bound() {
    bounded("regexes", |cache| {
        let mut rng = Rng::new(3);
        let text = String::from_iter((0..3000).map(|_| char::from(b"abcdefghijklmnop 0123456789"[rng.below(27)])));
        for rule in 0..300 {
            let source = format!("[a-m][a-z0-9 ]{{{}}}[q-z]{{2,{}}}", 6 + rule % 7, 3 + rule % 30);
            black_box(cache.get_or_load(&rule, || Regex::new(&source)).unwrap().is_match(&text));
        }
        assert!(cache.len() >= 10);
    });
}

#[test]
fn values_that_grow_on_hits_alone_are_corrected_in_the_background() {
    isolated(|| {
        let cache: Cache<usize, Body> = instance().cache("").max_size(16 * MIB).open().unwrap();
        (0..1000).for_each(|key| _ = cache.get_or_insert_with(&key, || body(0)).unwrap());
        (0..1000).filter_map(|key| cache.get(&key)).for_each(|body| body.0.lock().unwrap().resize(64 * KIB, 1));
        assert!(
            within(PATIENCE / 10, || (0..1000).filter(|key| cache.get(key).is_some()).count() * 64 * KIB <= 24 * MIB)
        );
    });
}

#[test]
fn true_and_stated_weights_are_left_alone_while_the_program_grows() {
    isolated(|| {
        let open = |name| instance().cache(name).max_size(8 * MIB);
        let (blobs, stated, measured) = (
            instance().cache("blobs").max_size(8 * MIB).open().unwrap(),
            open("stated").open().unwrap(),
            open("measured").open().unwrap(),
        );
        let weighed = open("weighed").weigher(|_, _| 0).open().unwrap();
        let (session, mut rest) = (instance().session("other work").open().unwrap(), Vec::new());
        for key in 0..100 {
            rest.push(session.enter(|| vec![1u8; MIB]));
            measured.get_or_insert_with(&key, || body(10 * KIB)).unwrap();
        }
        rest.push(thread::spawn(|| vec![1u8; 64 * MIB]).join().unwrap());
        measured.get_or_insert_with(&100, || body(10 * KIB)).unwrap();
        for key in 0..100 {
            rest.push(vec![1u8; MIB]);
            request(&blobs, [key], 10 * KIB);
            fetch(&weighed, key, 200 * KIB);
            let value = body(200 * KIB);
            stated.get_or_load_entry(&key, || Ok::<_, ()>(CacheEntry::new(value).weight(0))).unwrap();
        }
        assert_eq!([blobs.len(), weighed.len(), stated.len(), measured.len() - 1], [100; 4]);
        assert!(weighed.used() + stated.used() < 64 * KIB);
    });
}

#[test]
fn slow_loads_of_large_values_stay_within_the_bound() {
    bounded("in flight", |cache| {
        request(cache, 100..120, 4 * MIB);
        let slowly = || (vec![1; 4 * MIB], thread::sleep(std::time::Duration::from_millis(50))).0;
        thread::scope(|scope| {
            (0..32).for_each(|key| _ = scope.spawn(move || drop(cache.get_or_insert_with(&key, slowly).unwrap())))
        });
    });
}
