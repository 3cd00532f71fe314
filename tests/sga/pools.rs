//! The large pool and named pools.

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Config, ErrorKind, Instance, KIB, Location, MIB, Pool};

use crate::{Blobs, request, tenant, with_shared_pool};

fn buffer(pool: &Pool, len: usize) -> Option<VecIn<u8, Pool>> {
    let mut buffer = VecIn::new_in(pool.clone());
    buffer.try_reserve_exact(len).ok().map(|()| buffer)
}

fn fill(pool: &Pool, len: usize) -> Vec<VecIn<u8, Pool>> {
    std::iter::from_fn(|| buffer(pool, len)).collect()
}

#[test]
fn sizes_round_up_to_granules() {
    let memory = Instance::new(Config::new().shared_pool_size(10 * MIB).large_pool_size(10 * MIB)).unwrap();
    let named = memory.pool("queue").min_size(10 * MIB).max_size(10 * MIB).open().unwrap();
    assert_eq!([memory.shared_pool().size(), memory.large_pool().size(), named.size()], [12 * MIB; 3]);
    assert_eq!(named.limit(), Some(12 * MIB));
}

#[test]
fn caches_give_way_to_the_large_pool_which_evicts_nothing_of_its_own() {
    let memory = Instance::new(Config::new().sga_target(32 * MIB)).unwrap();
    let cache: Blobs = memory.cache("yielding").open().unwrap();
    request(&cache, 0..10_000, 4000);
    assert!(cache.used() > 28 * MIB);
    let buffers = fill(memory.large_pool(), 300 * KIB);
    assert!((26 * MIB..=32 * MIB).contains(&(buffers.len() * 300 * KIB)), "{}", buffers.len());
    assert!(cache.used() + memory.large_pool().used() <= 32 * MIB);
    assert!(memory.large_pool().last_refusal().unwrap().to_string().contains("large pool"));
    drop(buffers);
    request(&cache, 0..20_000, 4000);
    assert!(memory.large_pool().used() == 0 && cache.used() > 24 * MIB, "{cache:?}");
}

#[test]
fn shared_sessions_count_in_the_large_pool_if_it_has_a_size() {
    for (config, large) in [(Config::new(), false), (Config::new().large_pool_size(8 * MIB), true)] {
        let memory = Instance::new(config).unwrap();
        let session = memory.session("alice").open().unwrap();
        let _held = session.enter(|| std::hint::black_box(vec![0u8; MIB]));
        assert!(matches!(session.location(), Location::Shared { .. }));
        assert_eq!([memory.shared_pool().used() >= MIB, memory.large_pool().used() >= MIB], [!large, large]);
    }
}

#[test]
fn a_named_pool_refuses_at_its_maximum_and_can_be_resized() {
    let memory = tenant();
    let pool = memory.pool("scripts").min_size(4 * MIB).max_size(8 * MIB).open().unwrap();
    let buffers = fill(&pool, 100 * KIB);
    assert!(buffers.len() >= 70 && pool.used() <= 8 * MIB && pool.check().is_ok());
    let error = pool.last_refusal().unwrap();
    assert!(error.to_string().contains("scripts") && error.shortage().unwrap().limit == 8 * MIB, "{error}");

    pool.resize(4 * MIB, 16 * MIB).unwrap();
    assert!(buffer(&pool, 6 * MIB).is_some());
    pool.resize(0, 4 * MIB).unwrap();
    assert!(buffer(&pool, 1).is_none() && pool.check().is_err());
    drop(buffers);
    assert!(buffer(&pool, MIB).is_some() && pool.check().is_ok());
    assert_eq!(pool.resize(8 * MIB, 4 * MIB).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(memory.large_pool().resize(0, MIB).unwrap_err().kind(), ErrorKind::InvalidState);
}

#[test]
fn an_entered_pool_counts_plain_allocations_which_may_outlive_it() {
    let memory = tenant();
    let pool = memory.pool("queue").max_size(4 * MIB).open().unwrap();
    let (small, large) = pool.enter(|| (vec![1u8; MIB], vec![2u8; 4 * MIB]));
    assert!(pool.used() >= 5 * MIB && pool.check().unwrap_err().kind() == ErrorKind::LimitExceeded);
    drop(large);
    assert!(pool.check().is_ok() && pool.peak() >= 5 * MIB);
    drop(pool);
    assert!(small.iter().all(|&byte| byte == 1));
    drop(small);
    assert_eq!(memory.used(), 0);
}

#[test]
fn a_minimum_is_taken_from_caches_and_must_fit() {
    let memory = Instance::new(Config::new().sga_target(32 * MIB)).unwrap();
    let cache: Blobs = memory.cache("yielding").open().unwrap();
    request(&cache, 0..10_000, 4000);
    let pool = memory.pool("reserved").min_size(20 * MIB).open().unwrap();
    assert!(cache.used() <= 12 * MIB);
    request(&cache, 0..10_000, 4000);
    assert!(cache.used() <= 12 * MIB && pool.stats().free == 20 * MIB);
    assert_eq!(memory.pool("greedy").min_size(16 * MIB).open().unwrap_err().kind(), ErrorKind::InvalidInput);
    drop(pool);
    request(&cache, 0..10_000, 4000);
    assert!(cache.used() > 24 * MIB);
}

#[test]
fn a_pool_without_a_size_borrows_a_tenth_of_the_shared_pool() {
    let memory = with_shared_pool(40 * MIB);
    let cache: Blobs = memory.cache("lender").open().unwrap();
    request(&cache, 0..12_000, 4000);
    let pool = memory.pool("streams").open().unwrap();
    let buffers = fill(&pool, 60_000);
    assert!(pool.limit() == Some(4 * MIB) && (60..=69).contains(&buffers.len()), "{}", buffers.len());
    assert!(memory.shared_pool().used() <= 40 * MIB && pool.last_refusal().unwrap().to_string().contains("tenth"));
}
