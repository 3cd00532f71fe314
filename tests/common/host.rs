//! A mock tree of control groups, which a whole process takes for its host's.
//!
//! The test program has its own `open`, which the linker prefers to the C library's. The crate reads the kernel's files
//! through that call, while the standard library uses `open64`.

use std::ffi::{CStr, OsStr, c_char, c_int, c_long};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};
use std::{env, fs};

use super::Process;
use super::folder::Folder;

/// The variable that names the tree.
const ROOT: &CStr = c"MOCK_HOST";
/// The paths that lead into the tree. The last is for mounts in unusual places.
const MOCKED: [&[u8]; 4] = [b"/proc/self/cgroup", b"/proc/self/mountinfo", b"/sys/fs/cgroup", b"/mock"];

/// How often this process has opened the `memory.max` of the tree's top group, which it does once for each look at
/// the limit. The looks that were made to read the group's usage are taken off again.
pub static LOOKS: AtomicIsize = AtomicIsize::new(0);
/// Whether the crate is refused `/proc/self/pagemap`, as a process is that has changed its user.
pub static HIDES_PAGEMAP: AtomicBool = AtomicBool::new(false);

/// The test and its scenario each make one by the same call. Only the test's own writes the first files.
pub struct Host {
    root: PathBuf,
    _owned: Option<Folder>,
}

impl Host {
    /// A tree with these files, whose paths are written as the process sees them.
    pub fn new(name: &str, files: &[(&str, &str)]) -> Self {
        if let Some(root) = env::var_os(OsStr::from_bytes(ROOT.to_bytes())) {
            return Self { root: root.into(), _owned: None };
        }
        let folder = Folder::new(name);
        let host = Self { root: folder.0.clone(), _owned: Some(folder) };
        files.iter().for_each(|(path, text)| host.write(path, text));
        host
    }

    /// A container with cgroup v2, whose files are in `/sys/fs/cgroup`.
    pub fn container(name: &str, limit: usize) -> Self {
        Self::new(name, &[("/proc/self/cgroup", "0::/\n"), ("/sys/fs/cgroup/memory.max", &format!("{limit}\n"))])
    }

    /// Replaces a file in one step, so that no reader sees half of it.
    pub fn write(&self, path: &str, text: impl ToString) {
        let path = self.root.join(path.trim_start_matches('/'));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path.with_extension("new"), text.to_string()).unwrap();
        fs::rename(path.with_extension("new"), path).unwrap();
    }

    /// A process that runs on this host.
    pub fn process(&self) -> Process {
        Process::new().env(ROOT.to_str().unwrap(), &self.root)
    }
}

/// The allocator calls this, so it does not allocate.
#[unsafe(no_mangle)]
unsafe extern "C" fn open(mut path: *const c_char, flags: c_int, mode: c_int) -> c_int {
    let mut moved = [0u8; 4096];
    // SAFETY: the caller passes a C string, `getenv` gives null or one, and the last byte of `moved` stays zero.
    unsafe {
        let (wanted, root) = (CStr::from_ptr(path).to_bytes(), libc::getenv(ROOT.as_ptr()));
        if wanted == b"/proc/self/pagemap" && HIDES_PAGEMAP.load(Relaxed) {
            *libc::__errno_location() = libc::EACCES;
            return -1;
        }
        if !root.is_null() && MOCKED.iter().any(|start| wanted.starts_with(start)) {
            LOOKS.fetch_add(isize::from(wanted == b"/sys/fs/cgroup/memory.max"), Relaxed);
            LOOKS.fetch_sub(isize::from(wanted == b"/sys/fs/cgroup/memory.current"), Relaxed);
            let mut rest = &mut moved[..4095];
            rest.write_all(CStr::from_ptr(root).to_bytes()).and_then(|()| rest.write_all(wanted)).unwrap();
            path = moved.as_ptr().cast();
        }
        libc::syscall(libc::SYS_openat, libc::AT_FDCWD as c_long, path, flags as c_long, mode as c_long) as c_int
    }
}
