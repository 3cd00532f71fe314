//! Whoever has least use for its memory gives way, and gives what is needed.

use granule::{Config, Instance, KIB, MIB, instance};

use crate::PATIENCE;
use crate::common::kernel::Baseline;
use crate::common::{Rng, TUNED, assert_at_most, isolated, within};
use crate::{Blobs, request, vectors};

fn used(caches: &[Blobs]) -> usize {
    caches.iter().map(Blobs::used).sum()
}

/// Whether a cache that is asked for `keys` at random comes to hit nine in ten.
fn learns(cache: &Blobs, keys: usize) -> bool {
    let mut rng = Rng::new(1);
    within(PATIENCE, || {
        let before = cache.stats().hits;
        request(cache, (0..10_000).map(|_| MIB + rng.below(keys)), 1000);
        cache.stats().hits - before > 9000
    })
}

fn tenants(count: usize) -> Vec<Blobs> {
    (0..count).map(|_| Instance::new(Config::new()).unwrap().cache("rows").open().unwrap()).collect()
}

#[test]
fn the_one_busy_cache_gets_the_room_of_the_idle_ones() {
    for count in [2, 30, 1000] {
        isolated(|| {
            let baseline = Baseline::now();
            instance().set_target(96 * MIB).unwrap();
            let caches: Vec<Blobs> = (0..count).map(|_| instance().cache("rows").open().unwrap()).collect();
            (0..120_000).for_each(|key| request(&caches[key % count], [key], 1000));
            assert!(used(&caches) > 64 * MIB, "{count} caches hold {}", used(&caches));
            assert!(learns(&caches[0], 50_000), "among {count}: {:?}", caches[0]);
            assert_at_most(baseline.peak(), 96 * MIB / 10 * 11, format_args!("{count} caches"));
        });
    }
}

#[test]
fn pressure_takes_from_idle_caches_and_leaves_a_busy_one_however_large() {
    for in_tenants in [false, true] {
        isolated(|| {
            instance().set_target(128 * MIB).unwrap();
            let open = |_| instance().cache("rows").open().unwrap();
            let caches = if in_tenants { tenants(101) } else { (0..101).map(open).collect() };
            let (busy, idle) = caches.split_first().unwrap();
            idle.iter().for_each(|cache| request(cache, 0..150, 4000));
            let _held: Vec<_> =
                (0..10).map(|_| (request(busy, (0..40_000).chain(0..40_000), 1000), vectors(5 * MIB))).collect();
            assert_eq!(busy.stats().evictions, 0, "the idle ones hold {}", used(idle));
            assert!(used(idle) < 40 * MIB);
        });
    }
}

#[test]
fn many_tenants_together_lose_what_is_needed() {
    for interleaved in [false, true] {
        isolated(|| {
            let (caches, each) = (tenants(200), 240);
            for step in 0..caches.len() * each {
                request(&caches[if interleaved { step % caches.len() } else { step / each }], [step], 4 * KIB - 100);
            }
            let before = used(&caches);
            instance().set_target(instance().used() + instance().report().heap.unaccounted + 4 * MIB).unwrap();
            let _held = vectors(40 * MIB);
            // Only the tuned back end is sure to hold this thread back until the caches have given way.
            assert!(TUNED || within(PATIENCE, || before - used(&caches) >= 32 * MIB));
            let lost = before - used(&caches);
            assert!((32 * MIB..52 * MIB).contains(&lost), "they lost {} of {} MiB", lost / MIB, before / MIB);
        });
    }
}

#[test]
fn a_busy_tenant_gets_the_room_of_idle_tenants() {
    isolated(|| {
        let baseline = Baseline::now();
        instance().set_target(96 * MIB).unwrap();
        let caches = tenants(20);
        (0..120_000).for_each(|key| request(&caches[1 + key % 19], [key], 1000));
        assert!(learns(&caches[0], 50_000), "{:?}", caches[0]);
        assert_at_most(baseline.peak(), 96 * MIB / 10 * 11, "tenants");
    });
}
