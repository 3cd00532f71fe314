//! The memory limit of the process's control groups, and what they hold, read without allocating.

mod locate;

use std::io;
use std::sync::OnceLock;

use self::locate::{GroupFolder, Hierarchy, locate};
use super::available::GroupUsage;
use super::kernel_file::{fields, number};

/// The group with the smallest limit.
pub(super) struct BindingGroup<'a> {
    pub(super) limit: usize,
    /// Which limit that is, for the report.
    pub(super) source: &'static str,
    hierarchy: Hierarchy,
    folder: &'a [u8],
}

/// The binding group among the process's groups and their ancestors, if its limit is under `physical`.
///
/// # Errors
/// If the process lacks the descriptors or the memory to look. A file that is missing or malformed sets no limit.
pub(super) fn binding(physical: usize) -> io::Result<Option<BindingGroup<'static>>> {
    static FOLDERS: OnceLock<[Option<GroupFolder>; 2]> = OnceLock::new();
    binding_among(FOLDERS.get_or_init(|| locate(b"")), physical)
}

fn binding_among(folders: &[Option<GroupFolder>], physical: usize) -> io::Result<Option<BindingGroup<'_>>> {
    let mut binding: Option<BindingGroup<'_>> = None;
    for group in folders.iter().flatten() {
        let hierarchy = group.hierarchy;
        // Of two groups with one limit the ancestor binds, since it holds all that the other does.
        let mut offer = |limit: Option<usize>, source, folder| {
            let most = binding.as_ref().map_or(physical - 1, |binding| binding.limit);
            if let Some(limit) = limit.filter(|limit| (1..=most).contains(limit)) {
                binding = Some(BindingGroup { limit, source, hierarchy, folder });
            }
        };
        // A container may see only the top of its group's path, so a missing file is no end.
        let limit = |folder, file: &str| unless_transient(number(&[folder, file.as_bytes()]));
        if hierarchy == Hierarchy::V2 {
            for folder in group.upwards() {
                offer(limit(folder, "/memory.high")?, "the cgroup v2 limit memory.high", folder);
                offer(limit(folder, "/memory.max")?, "the cgroup v2 limit", folder);
            }
            continue;
        }
        // This figure covers the ancestors that the mount hides. The top group that it shows stands in for them.
        let inherited = |folder| fields(&[folder, b"/memory.stat"], ["hierarchical_memory_limit"]).map(|[limit]| limit);
        let mut found = group.upwards().filter_map(|folder| unless_transient(inherited(folder)).transpose());
        if let Some(top) = group.upwards().last() {
            offer(found.next().transpose()?, "the cgroup v1 limit of a parent group", top);
        }
        for folder in group.upwards() {
            offer(limit(folder, "/memory.limit_in_bytes")?, "the cgroup v1 limit", folder);
        }
    }
    Ok(binding)
}

/// Takes a file that cannot be read for one with no number, unless the next try may well succeed.
fn unless_transient(read: io::Result<Option<usize>>) -> io::Result<Option<usize>> {
    read.or_else(|error| match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM) => Err(error),
        _ => Ok(None),
    })
}

impl BindingGroup<'_> {
    /// What the group and the groups under it hold, less what the kernel can drop.
    pub(super) fn usage(&self) -> Option<GroupUsage> {
        let read = |file: &str| number(&[self.folder, file.as_bytes()]).ok().flatten();
        let (usage, keys) = match self.hierarchy {
            Hierarchy::V1 => {
                ("/memory.usage_in_bytes", ["total_cache", "total_shmem", "total_active_file", "total_inactive_file"])
            }
            Hierarchy::V2 => ("/memory.current", ["file", "shmem", "active_file", "inactive_file"]),
        };
        let (usage, keys) = (read(usage)?, [keys[0], keys[1], keys[2], keys[3], "slab_reclaimable"]);
        let [cache, shared, active, inactive, slab] = fields(&[self.folder, b"/memory.stat"], keys).ok()?;
        let unshared = cache.map(|cache| cache.saturating_sub(shared.unwrap_or(0)));
        // The kernel's two lists of file pages leave out the locked ones too.
        let listed = active.zip(inactive).map(|(active, inactive)| active.saturating_add(inactive));
        let files = unshared.into_iter().chain(listed).min().or(inactive);
        // v1 has one figure for the kernel's own memory. Where that is large, it is the cache of names and inodes.
        let slab = if self.hierarchy == Hierarchy::V1 { read("/memory.kmem.usage_in_bytes") } else { slab };
        let held = usage.saturating_sub(files.unwrap_or(0)).saturating_sub(slab.unwrap_or(0));
        Some(GroupUsage { held, limit: self.limit })
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    const PHYSICAL: (usize, &str) = (1 << 30, "physical memory");

    fn limit_in(name: &str, groups: Option<&str>, files: &[(&str, &str)]) -> (usize, &'static str) {
        in_tree(name, groups, files, |found| found.map_or(PHYSICAL, |found| (found.limit, found.source)))
    }

    fn in_tree<R>(
        name: &str,
        groups: Option<&str>,
        files: &[(&str, &str)],
        look: impl FnOnce(Option<BindingGroup<'_>>) -> R,
    ) -> R {
        let root = std::env::temp_dir().join(format!("granule-cgroup-{}-{name}", std::process::id()));
        let files = files.iter().map(|(path, text)| (format!("sys/fs/cgroup/{path}"), *text));
        for (path, text) in files.chain(groups.map(|text| ("proc/self/cgroup".into(), text))) {
            std::fs::create_dir_all(root.join(&path).parent().unwrap()).unwrap();
            std::fs::write(root.join(path), text).unwrap();
        }
        let folders = locate(root.as_os_str().as_encoded_bytes());
        let found = look(binding_among(&folders, PHYSICAL.0).unwrap());
        let _ = std::fs::remove_dir_all(root);
        found
    }

    #[test]
    fn the_binding_group_holds_what_the_kernel_cannot_drop() {
        let usage = |name, groups, files: &[_]| in_tree(name, Some(groups), files, |found| found?.usage());
        let mut files = vec![
            ("a/b/memory.max", "7000\n"),
            ("a/b/memory.current", "1\n"),
            ("a/memory.max", "7000\n"),
            ("a/memory.current", "6000\n"),
            ("a/memory.stat", "anon 2500\nfile_mapped 7\nfile 3000\nshmem 1000\nslab_reclaimable 400\n"),
        ];
        assert_eq!(usage("held", "0::/a/b", &files), Some(GroupUsage { held: 3600, limit: 7000 }));
        files.push(("a/memory.stat", "file 3000\nshmem 1000\nactive_file 500\ninactive_file 700\n"));
        assert_eq!(usage("held", "0::/a/b", &files), Some(GroupUsage { held: 4800, limit: 7000 }));
        assert_eq!(usage("held", "0::/other", &files), None);
        let files = [
            ("memory/memory.usage_in_bytes", "4000\n"),
            ("memory/memory.kmem.usage_in_bytes", "100\n"),
            ("memory/memory.stat", "cache 1\nhierarchical_memory_limit 5000\ntotal_cache 900\ntotal_shmem 200\n"),
        ];
        assert_eq!(usage("held", "4:memory:/docker/x", &files), Some(GroupUsage { held: 3200, limit: 5000 }));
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
        assert_eq!(limit_in("missing", None, &[]), PHYSICAL);
        assert_eq!(limit_in("garbage", Some("nonsense\n:\n"), &[("memory.max", "3000")]), PHYSICAL);
        for text in ["max\n", "", "-1", "0", "12 MB", "99999999999999999999999999999999999", "2147483648"] {
            assert_eq!(limit_in("bad", Some("0::/\n"), &[("memory.max", text)]), PHYSICAL, "{text:?}");
        }
    }
}
