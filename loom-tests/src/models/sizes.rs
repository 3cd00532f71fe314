//! A granule's transfer from one component to another, against allocation in the first.

use super::{Fixture, check, spawn};
use crate::sga::Cache;
use crate::sizing::Plan;
use crate::units::MIB;

#[test]
fn a_granule_leaves_a_pool_while_an_entry_enters_it() {
    check(1, || {
        let fixture = Fixture::new();
        fixture.sizes.replan(Plan { sga_target: Some(8 * MIB), ..Plan::default() }, &|| Ok(())).unwrap()();
        let sga = &fixture.areas.sga;
        let cache: Cache<u8, ()> = sga.cache("").weigher(|_, ()| 3 * MIB).open().unwrap();
        cache.insert(1, ()).unwrap();
        let shared = cache.clone();
        let other = spawn(move || drop(shared.insert(2, ())));
        let pool = sga.pool("").min_size(4 * MIB).open().unwrap();
        other.join().unwrap();
        assert!(pool.size() == 4 * MIB && sga.shared_pool().size() <= 4 * MIB && cache.len() <= 1);
    });
}
