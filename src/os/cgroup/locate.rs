//! Where the files of the process's control groups are.

use std::ops::ControlFlow;

use super::super::kernel_file::{self, PATH_MAX};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Hierarchy {
    V1,
    V2,
}

impl Hierarchy {
    fn usual_mount(self) -> &'static [u8] {
        match self {
            Self::V1 => b"/sys/fs/cgroup/memory",
            Self::V2 => b"/sys/fs/cgroup",
        }
    }
}

/// The folder of the process's group in one hierarchy.
pub(super) struct GroupFolder {
    pub(super) hierarchy: Hierarchy,
    path: [u8; PATH_MAX],
    len: usize,
    /// The length of the mount point, with which the path starts.
    top: usize,
}

impl GroupFolder {
    fn new(hierarchy: Hierarchy, mount: impl Iterator<Item = u8>, group: &[u8]) -> Option<Self> {
        let mut folder = Self { hierarchy, path: [0; PATH_MAX], len: 0, top: 0 };
        folder.append(mount)?;
        folder.top = folder.len;
        folder.append(group.strip_suffix(b"/").unwrap_or(group).iter().copied())?;
        Some(folder)
    }

    fn append(&mut self, bytes: impl Iterator<Item = u8>) -> Option<()> {
        for byte in bytes {
            *self.path.get_mut(self.len)? = byte;
            self.len += 1;
        }
        Some(())
    }

    /// The group's folder, and then that of each ancestor that the mount shows.
    pub(super) fn upwards(&self) -> impl Iterator<Item = &[u8]> {
        let ancestors = (self.top..self.len).rev().filter(|&at| self.path[at] == b'/');
        [self.len].into_iter().chain(ancestors).map(|end| &self.path[..end])
    }

    /// The same group under the mount that a line of `mountinfo` describes, if that mount shows it.
    fn under_mount(&self, root: &[u8], line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let (shown, mount) = (fields.nth(3)?, fields.next()?);
        let mut fields = fields.skip_while(|field| *field != b"-");
        let (kind, options) = (fields.nth(1)?, fields.nth(1)?);
        let suits = match self.hierarchy {
            Hierarchy::V1 => kind == b"cgroup" && lists_memory(options),
            Hierarchy::V2 => kind == b"cgroup2",
        };
        // A mount may show only a part of the hierarchy, and the group's path then goes on from that part.
        let mut rest = suits.then_some(&self.path[self.top..self.len])?;
        for byte in unescaped(shown.strip_suffix(b"/").unwrap_or(shown)) {
            rest = rest.strip_prefix(&[byte])?;
        }
        let is_inside = rest.first().is_none_or(|&byte| byte == b'/');
        let found = Self::new(self.hierarchy, root.iter().copied().chain(unescaped(mount)), rest)?;
        // A later mount may hide this one.
        (is_inside && kernel_file::open(&[&found.path[..found.len]]).is_ok()).then_some(found)
    }
}

fn lists_memory(names: &[u8]) -> bool {
    names.split(|&byte| byte == b',').any(|name| name == b"memory")
}

/// `mountinfo` writes a space, a tab, a line feed or a backslash as a backslash and three octal digits.
fn unescaped(mut text: &[u8]) -> impl Iterator<Item = u8> {
    std::iter::from_fn(move || {
        let byte;
        (byte, text) = match text {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                ((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return None,
        };
        Some(byte)
    })
}

/// The process's group in each hierarchy that may limit memory. `root` stands before every path.
pub(super) fn locate(root: &[u8]) -> [Option<GroupFolder>; 2] {
    let usual = |hierarchy: Hierarchy, group: &[u8]| {
        GroupFolder::new(hierarchy, root.iter().chain(hierarchy.usual_mount()).copied(), group)
    };
    let mut folders = [None, None];
    let listed = kernel_file::each_line(&[root, b"/proc/self/cgroup"], |line| {
        let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
        match (fields.next(), fields.next()) {
            (Some(names), Some(group)) if lists_memory(names) => folders[0] = usual(Hierarchy::V1, group),
            (Some([]), Some(group)) => folders[1] = usual(Hierarchy::V2, group),
            _ => {}
        }
        ControlFlow::Continue(())
    });
    if listed.is_err() {
        folders = [usual(Hierarchy::V1, b""), usual(Hierarchy::V2, b"")];
    }
    // A controller serves one hierarchy, and that is v1 if v1 lists it. The list of mounts can be long, so the search
    // ends at the first that suits. Without one the usual place stands.
    if let Some(folder) = folders.iter_mut().flatten().nth(usize::from(listed.is_err())) {
        let _may_be_missing = kernel_file::each_line(&[root, b"/proc/self/mountinfo"], |line| {
            let Some(found) = folder.under_mount(root, line) else { return ControlFlow::Continue(()) };
            *folder = found;
            ControlFlow::Break(())
        });
    }
    folders
}
