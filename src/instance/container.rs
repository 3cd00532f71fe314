//! Following the container's limit, which may change while the process runs.
//!
//! An instance follows it while one of its settings derives from it. Until the instance has something that could give
//! way, it only looks when it is asked for its target, so it needs no thread. From then on the background thread looks
//! once a second. All instances share each look.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};

use super::settings::Settings;
use super::{Instance, Parts};
use crate::config::Config;
use crate::heap::{self, bookkeeping};
use crate::os::{self, Memory};
use crate::pressure;
use crate::sync::Hold;
use crate::units::Bytes;

/// If the other parameters do not allow a new limit, the way to it is halved this many times.
const HALVINGS: usize = 8;

impl Instance {
    /// The instance's parts, for opening something that will hold memory.
    #[inline]
    pub(super) fn parts_in_use(&self) -> &Parts {
        if !self.0.follower.in_use.load(Relaxed) {
            self.0.follower.in_use.store(true, SeqCst);
        }
        self.follow_container();
        &self.0
    }

    /// Makes sure that the background thread follows the limit, or else looks now if a look is due.
    pub(super) fn follow_container(&self) {
        let follower = &self.0.follower;
        if !follower.follows.load(SeqCst) || (follower.scheduled.load(SeqCst) && heap::has_background()) {
            return;
        }
        let in_use = follower.in_use.load(SeqCst);
        let has_thread = in_use && (self.schedule_look() | pressure::resume());
        if has_thread || Hold::any() {
            return;
        }
        // The caller may hold a lock that a cached value's `Drop` needs, so nothing is evicted here.
        match self.look() {
            Some(evict) if in_use => _ = bookkeeping(|| pressure::schedule(os::next_look(), evict)),
            Some(nothing_to_evict) => nothing_to_evict(),
            None => {}
        }
    }

    /// Puts the next look on the background thread's list, unless it is there. True if it did, and that thread runs.
    fn schedule_look(&self) -> bool {
        let parts: Weak<Parts> = Arc::downgrade(&self.0);
        let errand = move || {
            let Some(instance) = parts.upgrade().map(Self) else { return };
            // The next look is scheduled first, so that a `Drop` that panics does not end the following.
            instance.0.follower.scheduled.store(false, SeqCst);
            if instance.0.follower.follows.load(SeqCst) {
                instance.schedule_look();
                instance.look().into_iter().for_each(|evict| instance.give_way(evict));
            }
        };
        !self.0.follower.scheduled.swap(true, SeqCst) && pressure::schedule(os::next_look(), errand)
    }

    /// Brings the settings in line with the latest look. If they changed, the result evicts.
    fn look(&self) -> Option<impl FnOnce() + Send + use<>> {
        let (follower, number) = (&self.0.follower, os::look_number());
        if follower.look.load(Relaxed) >= number || follower.look.fetch_max(number, Relaxed) >= number {
            return None;
        }
        let memory = os::recent_memory().filter(|memory| memory.bytes != follower.bytes.load(Relaxed))?;
        self.0.sizes.survey();
        bookkeeping(|| {
            let (mut present, mut evictions) = (self.0.settings.lock(), Vec::new());
            present.note_lost_lock();
            let mut apply = |present: &mut Settings, memory| {
                let settings = present.within(memory)?;
                self.commit(present, settings, &Config::new()).map(|evict| evictions.push(evict))
            };
            if let Err(error) = apply(&mut present, memory) {
                let mut refused = memory.bytes;
                for _ in 0..if present.memory.contained { HALVINGS } else { 0 } {
                    let between = Memory { bytes: refused.midpoint(present.memory.bytes), ..present.memory };
                    apply(&mut present, between).unwrap_or_else(|_| refused = between.bytes);
                }
                let warning =
                    format!("the target cannot follow the container's limit to {}: {error}", Bytes(memory.bytes));
                os::warn(format_args!("{warning}"));
                *follower.warning.lock() = Some(warning);
            }
            follower.bytes.store(memory.bytes, Relaxed);
            Some(move || evictions.into_iter().for_each(|evict| evict()))
        })
    }
}
