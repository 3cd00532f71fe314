//! What sessions cost, by the kernel's figures.

use granule::instance;

use crate::common::kernel::Baseline;
use crate::common::{assert_at_most, isolated};
use crate::open;

#[test]
fn an_empty_session_takes_at_most_512_bytes() {
    isolated(|| {
        let baseline = Baseline::now();
        let sessions: Vec<_> = (0..100_000).map(|user| open(instance(), &format!("user {user}"))).collect();
        assert_at_most(baseline.resident(), sessions.len() * 512, "100,000 empty sessions");
    });
}

#[test]
fn closed_sessions_leave_only_their_survivors() {
    isolated(|| {
        let mut survivors = vec![None; 200_000];
        let baseline = Baseline::now();
        for survivor in &mut survivors {
            *survivor = open(instance(), "brief").enter(|| {
                let _scrap = std::hint::black_box([16, 64, 300].map(|len| vec![1u8; len]));
                Some(Box::new([1u8; 64]))
            });
        }
        assert_at_most(baseline.resident(), survivors.len() * 64 * 5 / 2, "200,000 survivors of 64 bytes");
    });
}
