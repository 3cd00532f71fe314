//! What a cache of small entries keeps when whole pages have to become free.
#![cfg(not(granule_plain_os))]

use granule::{MIB, instance};

use crate::common::{Rng, isolated};
use crate::{Blobs, full_cache, request, vectors};

/// The share of the room that is left which a cache keeps, after its entries have replaced each other in no order.
fn kept(len_of: impl Fn(usize) -> usize) -> f64 {
    instance().set_target(256 * MIB).unwrap();
    let (cache, mut rng, keys): (Blobs, _, _) = (instance().cache("rows").open().unwrap(), Rng::new(1), 650_000);
    (0..2 * keys).map(|_| rng.below(keys)).for_each(|key| request(&cache, [key], len_of(key)));
    assert!(cache.stats().evictions > 200_000);
    let _held = vectors(200 * MIB);
    cache.used() as f64 / (56 * MIB) as f64
}

#[test]
fn entries_of_one_size_keep_four_fifths_of_the_room() {
    isolated(|| {
        let kept = kept(|_| 500);
        assert!(kept >= 0.8, "{kept}");
    });
}

#[test]
fn entries_of_mixed_sizes_keep_a_third_of_the_room() {
    isolated(|| {
        let kept = kept(|key| 50 + Rng::new(key as u64).below(950));
        assert!(kept >= 0.33, "{kept}");
    });
}

#[test]
fn a_hot_part_of_a_cache_stays_wherever_it_lies() {
    for hot in [5_000..15_000, 95_000..105_000] {
        isolated(|| {
            let cache = full_cache(128 * MIB, 1200);
            request(&cache, hot.clone().chain(hot.clone()), 1200);
            let _held = vectors(64 * MIB);
            let left = hot.clone().filter(|key| cache.contains_key(key)).count();
            assert!(left > hot.len() / 10 * 9, "{left} of the keys {hot:?} are left");
        });
    }
}
