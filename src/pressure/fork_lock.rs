//! Locks that a forked child finds free.

/// Defines a `static` [`RawLock`](crate::os::lock::RawLock) that is held across `fork`, and a function that locks it.
///
/// The first call of that function registers the handlers, so it must not be made inside the allocator. Handlers that
/// are registered later run earlier before a fork. So these locks are taken before the allocator's, and code may
/// allocate under them. Those that the allocator itself takes are registered first, and nothing allocates under those.
macro_rules! fork_lock {
    ($(#[$meta:meta])* $vis:vis fn $name:ident() -> $type:ty = $value:expr;) => {
        /// No model forks, and each execution of one starts with a new value.
        #[cfg(granule_loom)]
        $vis fn $name() -> $crate::sync::RawGuard<'static, $type> {
            $crate::sync::global!(static LOCK: $crate::sync::RawLock<$type> = $crate::sync::RawLock::new($value););
            LOCK.lock()
        }

        $(#[$meta])*
        #[cfg(not(granule_loom))]
        $vis fn $name() -> $crate::os::lock::RawGuard<'static, $type> {
            static LOCK: $crate::os::lock::RawLock<$type> = $crate::os::lock::RawLock::new($value);
            static REGISTERED: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
            extern "C" fn before_fork() {
                super::forks::begin();
                // SAFETY: taking the lock needs no earlier call.
                unsafe { LOCK.hold_for_fork(true) }
            }
            extern "C" fn after_fork<const IN_CHILD: bool>() {
                // SAFETY: the C library calls this after `before_fork`, on the same thread.
                unsafe {
                    LOCK.hold_for_fork(false);
                    super::forks::end(IN_CHILD);
                }
            }
            if !REGISTERED.swap(true, std::sync::atomic::Ordering::Relaxed) {
                $crate::heap::startup();
                $crate::os::at_fork(before_fork, after_fork::<false>, after_fork::<true>);
            }
            LOCK.lock()
        }
    };
}
pub(super) use fork_lock;
