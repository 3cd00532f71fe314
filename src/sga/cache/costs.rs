//! Tests of what a cache's operations cost beside pins, other caches and other threads, in things visited.

mod tests {
    use std::ops::Range;
    use std::sync::Barrier;

    use crate::budget::effort::visits_each;
    use crate::{Cache, Config, Instance, KIB, MIB};

    type Numbers = Cache<usize, usize>;

    const WEIGHT: usize = 200;
    const MISSES: usize = 20_000;

    fn open(memory: &Instance, max_size: usize) -> Numbers {
        memory.cache("").max_size(max_size).weigher(|_, _| WEIGHT).open().unwrap()
    }

    fn load(cache: &Numbers, keys: Range<usize>) {
        keys.for_each(|key| assert_eq!(*cache.get_or_insert_with(&key, || key).unwrap(), key));
    }

    #[test]
    fn a_cache_that_is_full_of_pins_visits_few_of_them_and_finds_each_that_goes() {
        const FAR: usize = 1 << 24;
        // The keys that miss are too heavy for the little room that the pinned ones leave.
        let weigher = |key: &usize, _: &usize| if key / FAR == 1 { 128 * KIB } else { WEIGHT };
        let cache = Instance::new(Config::new()).unwrap().cache("").max_size(MIB).weigher(weigher).open().unwrap();
        let pin = |key| cache.get_or_insert_with(&key, || key).unwrap().into_owned();
        let mut pins: Vec<_> = (0..).map(pin).take_while(|pin| cache.contains_key(&**pin)).collect();
        let missing = visits_each(MISSES, || load(&cache, FAR..FAR + MISSES));
        let refused = visits_each(MISSES, || (0..MISSES).for_each(|key| assert!(cache.insert(FAR + key, 0).is_err())));
        let mut release = |step: usize| {
            let key = *pins.swap_remove(step * 7919 % pins.len());
            assert!(cache.contains_key(&key));
            load(&cache, FAR + step..FAR + step + 1);
            assert!(!cache.contains_key(&key));
        };
        let releasing = visits_each(50, || (0..50).for_each(&mut release));
        println!("{missing}, {refused} and {releasing} visits");
        assert!([missing, refused].iter().all(|visits| *visits <= 50.0));
        // So few misses may all meet the records of another test's threads.
        assert!(releasing <= pins.len() as f64 / 2.0 && cache.len() == pins.len());
        drop(pins);
        cache.set_max_size(0);
        assert!(cache.is_empty());
    }

    #[test]
    fn no_insertion_moves_more_than_a_few_entries_to_a_larger_index() {
        let cache = open(&Instance::new(Config::new()).unwrap(), 1024 * MIB);
        let most = (0..300_000).map(|key| visits_each(1, || cache.insert(key, key).unwrap())).fold(0.0, f64::max);
        assert!((100.0..1000.0).contains(&most), "{most}");
    }

    /// The visits for each hit and for each miss that evicts, among `count` small caches in a full pool.
    fn visits_among(count: usize) -> [f64; 2] {
        const KEYS: usize = 16;
        let config = Config::new().shared_pool_size(count * 4 * KIB).set("tuning", "manual").unwrap();
        let memory = Instance::new(config).unwrap();
        let caches: Vec<_> = (0..count).map(|_| open(&memory, 64 * KIB)).collect();
        let spread = |keys: Range<usize>| keys.for_each(|key| load(&caches[key * 7919 % count], key..key + 1));
        spread(0..2 * KEYS * count);
        let misses = visits_each(KEYS * count, || spread(2 * KEYS * count..3 * KEYS * count));
        assert!(caches.iter().map(Cache::len).sum::<usize>() >= KEYS * count / 2, "the pool holds too few entries");
        let cached: Vec<_> = (0..3 * KEYS * count).filter(|key| caches[key * 7919 % count].contains_key(key)).collect();
        [visits_each(cached.len(), || cached.iter().for_each(|&key| spread(key..key + 1))), misses]
    }

    #[test]
    fn a_request_among_ten_thousand_caches_costs_what_one_among_a_thousand_does() {
        let [few, many] = [1000, 10_000].map(visits_among);
        println!("{few:?} and {many:?} visits");
        assert_eq!([few[0], many[0]], [0.0; 2]);
        assert!(many[1] <= 2.0 * few[1]);
    }

    #[test]
    fn a_writer_does_not_visit_threads_that_sleep_and_sees_their_pins_when_they_wake() {
        const THREADS: usize = 200;
        let (cache, step) = (open(&Instance::new(Config::new()).unwrap(), MIB), Barrier::new(THREADS + 1));
        let replace = |key| (load(&cache, key..key + 1), cache.invalidate(&key));
        let (visits, kept) = std::thread::scope(|scope| {
            for key in 0..THREADS {
                let (cache, step) = (&cache, &step);
                scope.spawn(move || {
                    cache.get(&key);
                    (0..2).for_each(|_| _ = step.wait());
                    let _pin = cache.get_or_insert_with(&key, || key);
                    (0..2).for_each(|_| _ = step.wait());
                });
            }
            step.wait();
            let churn = || (THREADS..THREADS + MISSES).for_each(|key| _ = (replace(key), cache.flush()));
            let visits = visits_each(MISSES, churn);
            (0..2).for_each(|_| _ = step.wait());
            cache.set_max_size(0);
            let kept = cache.len();
            step.wait();
            (visits, kept)
        });
        println!("{visits} visits");
        assert!(visits <= 20.0 && kept == THREADS, "{kept}");
    }
}
