//! A container's limit that changes while the process runs.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use granule::{Cache, Config, Instance, KIB, MIB, instance};

use crate::common::host::{Host, LOOKS};
use crate::common::{kernel, within};
use crate::{PATIENCE, in_a_child};

const MAX: &str = "/sys/fs/cgroup/memory.max";

fn filled(memory: &Instance, bytes: usize) -> Cache<usize, Vec<u8>> {
    let cache = memory.cache("values").open().unwrap();
    (0..bytes / (64 * KIB)).for_each(|key| drop(cache.get_or_insert_with(&key, || vec![1; 64 * KIB]).unwrap()));
    cache
}

#[test]
fn an_idle_cache_gives_way_when_the_limit_is_halved_and_the_target_rises_again() {
    let host = Host::container("halved", 256 * MIB);
    host.process().run(|| {
        let cache = filled(instance(), 150 * MIB);
        assert!(cache.used() > 128 * MIB);
        host.write(MAX, 128 * MIB);
        assert!(within(PATIENCE, || cache.used() <= 96 * MIB), "{}", instance().report());
        assert_eq!((instance().target(), instance().report().summary.available), (96 * MIB, 128 * MIB));
        host.write(MAX, 512 * MIB);
        assert!(within(PATIENCE, || instance().target() == 384 * MIB));
    });
}

#[test]
fn percentages_follow_and_sizes_in_bytes_stay() {
    let host = Host::container("shares", 400 * MIB);
    host.process().env("GRANULE_MEMORY_TARGET", "50%").env("GRANULE_MEMORY_LIMIT", "75%").run(|| {
        let configs = ["", "memory_target = 25%\naggregate_limit = 10%", "memory_target = 64M"];
        let [default, share, fixed] = configs.map(|text| Instance::new(text.parse().unwrap()).unwrap());
        let targets = || [instance(), &default, &share, &fixed].map(|memory| memory.target() / MIB);
        assert_eq!(targets(), [200, 300, 100, 64]);
        host.write(MAX, 200 * MIB);
        assert!(within(PATIENCE, || targets() == [100, 150, 50, 64]), "{:?}", targets());
        assert_eq!(instance().limit(), Some(150 * MIB));
        assert_eq!(share.config().get("aggregate_limit").unwrap(), "20 MiB");
        fixed.configure("memory_target = default".parse().unwrap()).unwrap();
        assert_eq!(fixed.target(), 150 * MIB);
    });
}

#[test]
fn a_target_follows_as_far_as_the_other_parameters_allow() {
    let host = Host::container("contradicted", 400 * MIB);
    host.process().run(|| {
        let memory = Instance::new("memory_target = 50%\nsga_target = 120M".parse().unwrap()).unwrap();
        let warns = || memory.report().warnings.iter().any(|warning| warning.contains("sga_target = 120 MiB"));
        host.write(MAX, 200 * MIB);
        assert!(within(PATIENCE, warns) && (120..=121).contains(&(memory.target() / MIB)), "{}", memory.report());
        host.write(MAX, 300 * MIB);
        assert!(within(PATIENCE, || memory.target() == 150 * MIB) && !warns());
    });
}

#[test]
fn it_follows_without_the_background_thread_and_in_a_forked_child() {
    let host = Host::container("threadless", 256 * MIB);
    host.process().env("GRANULE_BACKGROUND", "off").run(|| {
        let cache = filled(instance(), 150 * MIB);
        host.write(MAX, 128 * MIB);
        assert!(within(PATIENCE, || instance().target() == 96 * MIB));
        (9000..9100).for_each(|key| drop(cache.get_or_insert_with(&key, || vec![1; 64 * KIB]).unwrap()));
        assert!(cache.used() <= 96 * MIB, "{}", instance().report());
    });
    let host = Host::container("forked", 256 * MIB);
    host.process().run(|| {
        let cache = filled(instance(), 150 * MIB);
        in_a_child(|| {
            drop(instance().session("first").open());
            host.write(MAX, 128 * MIB);
            assert!(within(PATIENCE, || cache.used() <= 96 * MIB));
        });
    });
}

/// The looks at the limit during `work`, which goes on for a few seconds, and the number of those seconds.
fn looks_during(work: impl Fn()) -> (isize, isize) {
    let (before, start) = (LOOKS.load(Relaxed), Instant::now());
    while start.elapsed() < Duration::from_millis(3500) {
        work();
        thread::sleep(Duration::from_millis(10));
    }
    (LOOKS.load(Relaxed) - before, start.elapsed().as_secs() as isize)
}

#[test]
fn nobody_polls_for_a_limit_that_nothing_derives_from() {
    let host = Host::container("unpolled", 1024 * MIB);
    let churn = || drop(std::hint::black_box(vec![1u8; 8 * MIB]));
    host.process().run(|| assert_eq!(looks_during(churn).0, 0));
    host.process().run(|| {
        let threads = kernel::threads();
        instance().set_target(512 * MIB).unwrap();
        assert!(kernel::threads() == threads || !crate::common::TUNED);
        let _cache = filled(instance(), MIB);
        assert!(looks_during(|| _ = instance().target()).0 <= 1);
    });
}

#[test]
fn all_tenants_share_one_look_a_second() {
    let host = Host::container("polled", 1024 * MIB);
    host.process().run(|| {
        let tenants: Vec<_> = (0..20).map(|_| Instance::new(Config::new()).unwrap()).collect();
        let _caches: Vec<_> = tenants.iter().map(|tenant| filled(tenant, 64 * KIB)).collect();
        let (looks, seconds) = looks_during(|| tenants.iter().for_each(|tenant| _ = tenant.target()));
        assert!((1..=seconds + 3).contains(&looks), "{looks} looks in {seconds} s");
    });
}

#[test]
fn a_lack_of_descriptors_is_not_taken_for_a_lifted_limit() {
    let host = Host::container("descriptors", 256 * MIB);
    host.process().rlimit(libc::RLIMIT_NOFILE, 32).run(|| {
        assert_eq!(instance().target(), 192 * MIB);
        let _all: Vec<_> = std::iter::from_fn(|| std::fs::File::open("/").ok()).collect();
        assert!(!within(Duration::from_millis(1500), || instance().target() != 192 * MIB));
    });
}
