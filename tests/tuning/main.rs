//! Parameters, the sizes of components, the advice and the tuner.

#[path = "../common/mod.rs"]
mod common;

mod files;
#[cfg(target_os = "linux")]
mod locking;
mod parameters;

use common::folder::Folder;
use granule::{Error, ErrorKind};

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, words: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{words:?} should be in: {error}");
}
