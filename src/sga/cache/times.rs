//! The times of an entry that can expire. They lie just before its node, so other entries have no room for them.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::sga::lockfree::Link;

/// Nanoseconds since the first cache has read the clock, or a span of them.
pub(super) type Nanos = u64;

pub(super) const NEVER: Nanos = Nanos::MAX;

/// What a shard's record of an entry's end takes, with its tree's free room.
pub(super) const FILED_BYTES: usize = 32;

/// A hit puts off the end of an idle entry only if that gains this part of its time to idle, or [`GRAIN_MAX`]. So
/// threads that share a key seldom write to its entry.
const GRAIN_PART: Nanos = 1024;
const GRAIN_MAX: Nanos = 1_000_000;

fn origin() -> Instant {
    static ORIGIN: OnceLock<Instant> = OnceLock::new();
    *ORIGIN.get_or_init(Instant::now)
}

pub(super) fn now() -> Nanos {
    nanos(origin().elapsed())
}

pub(super) fn nanos(span: Duration) -> Nanos {
    span.as_nanos().try_into().unwrap_or(NEVER)
}

/// `time` must not be [`NEVER`] or near it.
pub(super) fn instant(time: Nanos) -> Instant {
    origin() + Duration::from_nanos(time)
}

/// How long an entry may live and be idle, as far as that is said.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lifetime {
    pub(super) live: Option<Nanos>,
    pub(super) idle: Option<Nanos>,
}

impl Lifetime {
    #[inline]
    pub(super) fn is_set(&self) -> bool {
        self.live.is_some() || self.idle.is_some()
    }

    /// The end of an entry that is cached now. `defaults` has what this does not say.
    #[inline]
    pub(super) fn starting_now(&self, defaults: &Self) -> Option<Expiry> {
        (self.is_set() || defaults.is_set()).then(|| Expiry {
            latest: now().saturating_add(self.live.or(defaults.live).unwrap_or(NEVER)),
            idle: self.idle.or(defaults.idle).unwrap_or(NEVER),
        })
    }
}

/// An entry ends at `latest`, or when it has had no hit for `idle`.
#[derive(Clone, Copy)]
pub(super) struct Expiry {
    latest: Nanos,
    idle: Nanos,
}

impl Expiry {
    fn after_use_at(self, time: Nanos) -> Nanos {
        self.latest.min(time.saturating_add(self.idle))
    }
}

pub(super) struct Times {
    pub(super) expiry: Expiry,
    /// When the entry ends unless it is hit before. It only grows.
    ends: AtomicU64,
    /// The time under which the shard has filed the entry. It changes under the shard's lock.
    pub(super) filed: AtomicU64,
}

impl Times {
    /// # Safety
    /// The entry must have room for times, and be the caller's alone but for its key (FLAG-2).
    pub(super) unsafe fn start(link: Link, expiry: Expiry) {
        let ends = if expiry.idle == NEVER { expiry.latest } else { expiry.after_use_at(now()) };
        // SAFETY: the caller's promise.
        unsafe { link.0.cast::<Self>().sub(1).write(Self { expiry, ends: ends.into(), filed: ends.into() }) };
    }

    /// The entry's times, if it has any.
    ///
    /// # Safety
    /// The entry must be ready or have got its times on this thread, and stay allocated for `'a`.
    #[inline]
    pub(super) unsafe fn of<'a>(link: Link) -> Option<&'a Self> {
        // SAFETY: the caller's promise. The times of a timed entry are started before it is ready (FLAG-3).
        unsafe { link.node().mark.is_timed().then(|| link.0.cast::<Self>().sub(1).as_ref()) }
    }

    pub(super) fn ends(&self) -> Nanos {
        self.ends.load(Relaxed)
    }

    pub(super) fn is_over(&self) -> bool {
        self.ends() <= now()
    }

    /// Notes a hit, unless the entry has expired. Returns whether it may be served.
    pub(super) fn renew(&self) -> bool {
        let (now, ends) = (now(), self.ends());
        let later = self.expiry.after_use_at(now);
        if now < ends && later.saturating_sub(ends) > GRAIN_MAX.min(self.expiry.idle / GRAIN_PART) {
            self.ends.fetch_max(later, Relaxed);
        }
        now < ends
    }
}
