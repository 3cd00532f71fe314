//! Parameters, the sizes of components, the advice and the tuner.

#[path = "../common/mod.rs"]
mod common;

mod files;
#[cfg(target_os = "linux")]
mod locking;
mod parameters;

use std::path::PathBuf;

use granule::{Error, ErrorKind};

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

/// A folder that is removed with all that is in it.
struct Folder(PathBuf);

impl Folder {
    fn new(name: &str) -> Self {
        let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", std::process::id()));
        std::fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.join(name);
        std::fs::write(&path, contents).unwrap();
        path
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, words: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{words:?} should be in: {error}");
}
