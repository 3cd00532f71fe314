//! The memory limit of the process's control group, read without allocating.

use super::Memory;
use super::files::read;

/// The smallest limit on the process's groups and their ancestors, if it is under `physical`.
/// `root` stands before every path.
pub(super) fn smallest_limit(root: &[u8], physical: Memory) -> Memory {
    let mut smallest = physical;
    let mut groups = [0; 4096];
    let groups = read(&[root, b"/proc/self/cgroup"], &mut groups).unwrap_or(b"0::/\n1:memory:/");
    for line in groups.split(|&byte| byte == b'\n') {
        let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
        let (Some(controllers), Some(mut group)) = (fields.next(), fields.next()) else { continue };
        let (mount, file, source): (&[u8], &[u8], _) = if controllers.is_empty() {
            (b"/sys/fs/cgroup", b"/memory.max", "the cgroup v2 limit")
        } else if controllers.split(|&byte| byte == b',').any(|name| name == b"memory") {
            (b"/sys/fs/cgroup/memory", b"/memory.limit_in_bytes", "the cgroup v1 limit")
        } else {
            continue;
        };
        // A container may see only the top of its group's path, so a missing file is no end.
        loop {
            let limit = read(&[root, mount, group, file], &mut [0; 32])
                .and_then(|text| str::from_utf8(text).ok()?.trim().parse::<usize>().ok());
            if let Some(bytes) = limit.filter(|bytes| (1..smallest.bytes).contains(bytes)) {
                smallest = Memory { bytes, contained: true, source };
            }
            let Some(slash) = group.iter().rposition(|&byte| byte == b'/') else { break };
            group = &group[..slash];
        }
    }
    smallest
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    const PHYSICAL: Memory = Memory { bytes: 1 << 30, contained: false, source: "physical memory" };

    fn limit_in(name: &str, groups: Option<&str>, files: &[(&str, &str)]) -> (usize, &'static str) {
        let root = std::env::temp_dir().join(format!("granule-cgroup-{}-{name}", std::process::id()));
        let files = files.iter().map(|(path, text)| (format!("sys/fs/cgroup/{path}"), *text));
        for (path, text) in files.chain(groups.map(|text| ("proc/self/cgroup".into(), text))) {
            std::fs::create_dir_all(root.join(&path).parent().unwrap()).unwrap();
            std::fs::write(root.join(path), text).unwrap();
        }
        let found = smallest_limit(root.as_os_str().as_encoded_bytes(), PHYSICAL);
        let _ = std::fs::remove_dir_all(root);
        assert_eq!(found.contained, found != PHYSICAL);
        (found.bytes, found.source)
    }

    #[test]
    fn the_smallest_ancestor_wins() {
        let files = [("a/b/c/memory.max", "max\n"), ("a/b/memory.max", "9000\n"), ("a/memory.max", "7000\n")];
        assert_eq!(limit_in("v2", Some("0::/a/b/c\n"), &files), (7000, "the cgroup v2 limit"));
        let files = [
            ("memory/x/y/memory.limit_in_bytes", "5000\n"),
            ("memory/x/memory.limit_in_bytes", "6000\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
        ];
        let groups = "5:cpu:/other\n4:blkio,memory:/x/y\n0::/\n";
        assert_eq!(limit_in("v1", Some(groups), &files), (5000, "the cgroup v1 limit"));
    }

    #[test]
    fn a_container_that_sees_only_its_own_group_finds_its_limit() {
        let files = [("memory/memory.limit_in_bytes", "4000")];
        assert_eq!(limit_in("top", Some("4:memory:/docker/abc\n"), &files).0, 4000);
        assert_eq!(limit_in("no-proc", None, &[("memory.max", "3000")]).0, 3000);
    }

    #[test]
    fn missing_malformed_and_unlimited_files_leave_physical_memory() {
        let physical = (PHYSICAL.bytes, PHYSICAL.source);
        assert_eq!(limit_in("missing", None, &[]), physical);
        assert_eq!(limit_in("garbage", Some("nonsense\n:\n"), &[("memory.max", "3000")]), physical);
        for text in ["max\n", "", "-1", "0", "12 MB", "99999999999999999999999999999999999", "2147483648"] {
            assert_eq!(limit_in("bad", Some("0::/\n"), &[("memory.max", text)]), physical, "{text:?}");
        }
    }
}
