//! Scenarios that need a program or a library of their own, from `tests/fixtures`.

use std::ffi::{CString, c_void};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Barrier, Once};
use std::thread;
use std::time::Duration;

use granule::KIB;

use crate::common::{Process, assert_at_most, clear_settings, finish};

/// Set for a child, whose parent has already built the fixtures.
const BUILT: &str = "FIXTURES_ARE_BUILT";

/// The path of a built fixture.
fn fixture(name: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    // The back ends are built with different flags, and would evict each other from one folder.
    let folder = if cfg!(granule_plain_os) { "fixtures-plain" } else { "fixtures" };
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join(folder);
    if std::env::var_os(BUILT).is_none() {
        BUILD.call_once(|| {
            let mut cargo = Command::new(env!("CARGO"));
            cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
            cargo.args(["build", "--offline", "--release", "--target-dir"]).arg(&target);
            finish(&mut cargo, Duration::from_secs(600));
        });
    }
    target.join("release").join(name)
}

/// A field of the `/proc/self/status` that a fixture prints.
fn status_of(program: &str, field: &str) -> usize {
    let status = finish(clear_settings(&mut Command::new(fixture(program))), Duration::from_secs(60)).stdout;
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn an_empty_main_costs_little_more_than_on_the_system_allocator() {
    // The figure moves with the randomised layout of the address space.
    let median = |program| {
        let mut peaks = [(); 9].map(|()| status_of(program, "VmHWM:") * KIB);
        peaks.sort_unstable();
        peaks[4]
    };
    let extra = median("empty-on-granule").saturating_sub(median("empty-on-system"));
    assert_at_most(extra, 512 * KIB, "an empty main, over the system allocator");
}

#[test]
fn a_program_that_has_freed_nothing_has_started_no_thread() {
    assert_eq!(status_of("empty-on-granule", "Threads:"), 1);
    assert_eq!(status_of("frees-nothing", "Threads:"), 1);
}

#[test]
fn a_library_is_unloaded_before_its_thread_exits() {
    let path = CString::new(fixture("libplugin.so").into_os_string().into_vec()).unwrap();
    Process::new().env(BUILT, "1").run(|| {
        for _ in 0..200 {
            // SAFETY: the path is a C string, and the library has no initialiser with preconditions.
            let library = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
            assert!(!library.is_null());
            // SAFETY: the library is open, and `work` has this signature in it.
            let work = unsafe {
                let symbol = libc::dlsym(library, c"work".as_ptr());
                std::mem::transmute::<*mut c_void, Option<extern "C" fn(usize) -> usize>>(symbol).unwrap()
            };
            let step = Barrier::new(2);
            thread::scope(|scope| {
                let user = scope.spawn(|| {
                    let count = work(1000);
                    step.wait();
                    step.wait();
                    count
                });
                step.wait();
                // SAFETY: the library is open, and nothing calls into it again.
                let closed = unsafe { libc::dlclose(library) };
                step.wait();
                assert_eq!((closed, user.join().unwrap()), (0, 1000));
            });
        }
        // A fork handler or a background thread left behind would now run in unmapped code.
        // SAFETY: the child only exits.
        match unsafe { libc::fork() } {
            // SAFETY: no precondition.
            0 => unsafe { libc::_exit(0) },
            child => {
                let mut status = -1;
                // SAFETY: `status` is valid for the write.
                assert_eq!((unsafe { libc::waitpid(child, &mut status, 0) }, status), (child, 0));
            }
        }
        thread::sleep(Duration::from_millis(1500));
    });
}
