//! Finding the limit of the process's control group.

use granule::{MIB, instance};

use crate::common::host::Host;

const LIMIT: &str = "268435456\n";
const LARGER: &str = "536870912\n";
const V1_UNLIMITED: &str = "9223372036854771712\n";

/// A process on a host with these files finds [`LIMIT`], and its report names the source with these words.
fn assert_found(name: &str, source: &str, files: &[(&str, &str)]) {
    let host = Host::new(name, files);
    host.process().run(|| {
        let summary = instance().report().summary;
        assert_eq!((summary.available, summary.target), (256 * MIB, 192 * MIB));
        assert!(summary.available_source.contains(source), "{}", summary.available_source);
    });
}

#[test]
fn the_lower_of_memory_high_and_memory_max_counts() {
    for (high, max, source) in [(LIMIT, LARGER, "memory.high"), (LIMIT, "max\n", "memory.high"), (LARGER, LIMIT, "v2")]
    {
        let files = [
            ("/proc/self/cgroup", "0::/system.slice/a.service\n"),
            ("/sys/fs/cgroup/system.slice/memory.high", high),
            ("/sys/fs/cgroup/system.slice/a.service/memory.max", max),
        ];
        assert_found("high", source, &files);
    }
}

#[test]
fn the_limit_of_a_hidden_v1_parent_counts() {
    let files = [
        ("/proc/self/cgroup", "4:memory:/ecs/task/container\n"),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", V1_UNLIMITED),
        ("/sys/fs/cgroup/memory/memory.stat", "cache 0\nhierarchical_memory_limit 268435456\n"),
    ];
    assert_found("hierarchical", "v1", &files);
}

#[test]
fn a_v1_subgroup_of_a_container_counts() {
    let mounts = "30 20 0:31 /docker/ab /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu\n\
                  31 20 0:32 /docker/a /mock/neighbour ro - cgroup cgroup rw,memory\n\
                  32 20 0:32 /docker/ab /sys/fs/cgroup/memory ro master:9 - cgroup cgroup rw,memory\n";
    let files = [
        ("/proc/self/cgroup", "5:cpu:/docker/ab\n4:memory:/docker/ab/worker\n0::/\n"),
        ("/proc/self/mountinfo", mounts),
        ("/mock/neighbourb/worker/memory.limit_in_bytes", "4096"),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", LARGER),
        ("/sys/fs/cgroup/memory/worker/memory.limit_in_bytes", LIMIT),
    ];
    assert_found("subgroup", "v1", &files);
}

#[test]
fn a_mount_elsewhere_is_found_among_long_lines_and_hidden_mounts() {
    let overlays = format!("1 0 0:1 / / rw - overlay overlay lowerdir={}\n", "/layer:".repeat(900)).repeat(40);
    let mounts = overlays
        + "nonsense\n8 1 0:2 / /mock/hidden rw - cgroup2 none rw\n\
           9 1 0:2 / /mock/my\\040groups rw shared:4 master:1 - cgroup2 none rw";
    let files = [
        ("/proc/self/cgroup", "0::/a:b/c\n"),
        ("/proc/self/mountinfo", &mounts),
        ("/mock/my groups/a:b/memory.max", LIMIT),
        ("/mock/my groups/a:b/c/memory.max", "max\n"),
    ];
    assert_found("elsewhere", "v2", &files);
}
