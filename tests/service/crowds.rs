//! Crowds beside a full cache, by the kernel's figure.
#![cfg(target_os = "linux")]

use std::time::Duration;

use granule::{Cache, Config, KIB, MIB, instance};
use tokio::task::JoinSet;

use crate::common::kernel::Baseline;
use crate::common::{assert_at_most, isolated};
use crate::{PATIENCE, rows, runtime, teach};

const TARGET: usize = 128 * MIB;

#[test]
fn a_crowd_within_its_limits_is_served_within_the_target() {
    for (is_known_as_cheap, steps) in [(false, 1), (true, 1), (true, 8)] {
        isolated(|| {
            let (runtime, baseline) = (runtime(), Baseline::now());
            instance().configure(Config::new().target(TARGET).admission_timeout(PATIENCE)).unwrap();
            let cache: Cache<usize, Vec<Vec<u8>>> = instance().cache("pages").open().unwrap();
            (0..10_000).for_each(|key| drop(cache.get_or_insert_with(&key, || rows(16 * KIB))));
            if is_known_as_cheap {
                teach(instance(), "query", KIB);
            }
            let work = move || async move {
                let mut held = Vec::new();
                for _ in 0..steps {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                    held.push(rows(2 * MIB / steps));
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            };
            let request =
                |_| async move { instance().session("query").limit(4 * MIB).admit().await?.track(work()).await };
            let results = runtime.block_on(async { (0..400).map(request).collect::<JoinSet<_>>().join_all().await });
            assert_eq!(results.iter().filter_map(|result| result.as_ref().err()).next().map(ToString::to_string), None);
            assert_at_most(baseline.peak(), TARGET * 11 / 10, "a crowd's peak");
        });
    }
}
