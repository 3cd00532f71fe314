//! The three modes, floors, and sizes that change while running.

use granule::allocator_api2::vec::Vec as VecIn;
use granule::report::ResizeReason;
use granule::{Config, GIB, MIB, Tuning};

use crate::{Weighted, by_hand, component};

#[test]
fn manual_sizes_come_off_the_top_of_the_sga_target() {
    let memory = by_hand(Config::new().sga_target(256 * MIB).keep_cache_size(32 * MIB).recycle_cache_size(24 * MIB));
    Weighted::open(&memory, "filler").ask(40_000, 1 << 40);
    assert_eq!(component(&memory, "shared pool").greatest, 200 * MIB);
}

#[test]
fn a_component_that_runs_short_takes_from_another_at_once_but_not_its_floor() {
    let memory = by_hand(Config::new().sga_target(64 * MIB).shared_pool_size(16 * MIB));
    let mut cache = Weighted::open(&memory, "filler");
    cache.ask(10_000, 1 << 40);
    let mut buffer = VecIn::<u8, _>::with_capacity_in(40 * MIB, memory.large_pool().clone());
    let pool = component(&memory, "shared pool");
    assert!(pool.size == 24 * MIB && pool.pending == 0 && cache.0.used() <= pool.size, "{pool:?}");
    assert_eq!(pool.last.unwrap().reason, ResizeReason::Shortage);
    assert!(buffer.try_reserve_exact(52 * MIB).is_err() && cache.0.used() > 14 * MIB);
}

#[test]
fn every_target_can_change_while_running() {
    let memory = by_hand(Config::new().target(128 * MIB));
    let mut cache = Weighted::open(&memory, "filler");
    let changes = ["memory_target = 32M", "memory_target = 96M", "sga_target = 16M", "sga_target = 64M"];
    for (change, size) in changes.into_iter().zip([32, 96, 16, 64].map(|mib| mib * MIB)) {
        memory.configure(change.parse().unwrap()).unwrap();
        assert!(cache.0.used() <= size, "{change}");
        cache.ask(10_000, 1 << 40);
        assert!((size / 10 * 8..=size).contains(&cache.0.used()), "{change}: {:?}", cache.0);
    }
}

#[test]
fn a_shrink_that_waits_on_pins_is_pending() {
    let memory = by_hand(Config::new().tuning(Tuning::Manual).shared_pool_size(32 * MIB));
    let mut cache = Weighted::open(&memory, "pinned");
    cache.ask(10_000, 16 * MIB);
    let pins: Vec<_> = (0..1024).filter_map(|key| Some(cache.0.get(&key)?.into_owned())).collect();
    memory.configure(Config::new().shared_pool_size(4 * MIB)).unwrap();
    assert!((12 * MIB..13 * MIB).contains(&component(&memory, "shared pool").pending));
    drop(pins);
    cache.ask(100, 1 << 40);
    assert!(component(&memory, "shared pool").pending < MIB / 4);
}

#[test]
fn a_large_budget_is_traded_in_steps_of_16_mib_and_400_resizes_are_kept() {
    let memory = by_hand(Config::new().target(GIB));
    Weighted::open(&memory, "small").ask(10, 1 << 40);
    assert_eq!(component(&memory, "shared pool").size, 16 * MIB);

    memory.configure(Config::new().tuning(Tuning::Manual)).unwrap();
    (0..450).for_each(|turn| memory.configure(Config::new().large_pool_size((4 + turn % 2 * 4) * MIB)).unwrap());
    let resizes = memory.report().resizes;
    assert!(resizes.len() == 400 && resizes.is_sorted_by_key(|resize| resize.at) && resizes[399].to == 8 * MIB);
}
