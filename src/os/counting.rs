//! The hook through which `benches/contention` counts locks and atomic writes. It exists only with
//! `--cfg granule_counting`, and a program that is built with that flag must define the function below.

// SAFETY: the one program that sets the flag defines a safe function with this signature. No other program links.
unsafe extern "Rust" {
    /// It must not allocate, unwind or take a lock.
    safe fn granule_count(address: usize, lock: Option<&'static str>);
}

/// Notes an atomic read-modify-write of `word`.
pub(crate) fn note_write<T>(word: &T) {
    granule_count(std::ptr::from_ref(word).addr(), None);
}

/// Notes a read-modify-write that has acquired the lock around a value of the type `Guarded`.
pub(crate) fn note_lock<Guarded>(word: &std::sync::atomic::AtomicU32) {
    granule_count(std::ptr::from_ref(word).addr(), Some(std::any::type_name::<Guarded>()));
}
