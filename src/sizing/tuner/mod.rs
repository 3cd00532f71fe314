//! The tuner, which moves memory to where it saves the most time.
//!
//! A `step` reads the evidence and asks `proposal` for the best sizes. The `damper` holds back a proposal that is not
//! repeated. The background thread takes the steps, and only while a component is refused memory that another has.

mod damper;
mod divide;
mod proposal;

mod step;

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use self::damper::Damper;
use super::saved;
use crate::config::invalid;
use crate::error::{Error, contained};
use crate::heap::bookkeeping;
use crate::sizing::Sizes;
use crate::sync::Lock;
use crate::{os, pressure};

/// Twelve days. No load lasts that long, and an `Instant` cannot overflow by it.
const LONGEST_INTERVAL: Duration = Duration::from_secs(1 << 20);
/// A step waits for this many samples, for at most so many intervals.
const EVIDENCE: u64 = 128;
const LONGEST_WAIT: u32 = 10;
const SAVE_EVERY: Duration = Duration::from_secs(10);

/// An instance's tuner. Its [`Sizes`] keep it alive.
pub(crate) struct Tuner {
    sizes: Weak<Sizes>,
    /// Whether a component was refused since the last step.
    contended: AtomicBool,
    /// Whether its next turn is scheduled.
    awake: AtomicBool,
    /// Whether its interval is 0.
    by_hand: AtomicBool,
    /// How often its interval has been set.
    intervals: AtomicU32,
    state: Lock<TunerState>,
}

struct TunerState {
    interval: Duration,
    file: Option<PathBuf>,
    damper: Damper,
    last_step: Instant,
    /// When it first moved something that is not in the file.
    unsaved: Option<Instant>,
    warning: Option<String>,
}

impl TunerState {
    fn warn(&mut self, warning: String) {
        if self.warning.as_ref() != Some(&warning) {
            os::warn(format_args!("{warning}"));
            self.warning = Some(warning);
        }
    }
}

impl Tuner {
    /// A tuner that steps by hand only, until [`Tuner::set_interval`].
    pub(crate) fn new(sizes: &Arc<Sizes>) -> Arc<Self> {
        let state = Lock::new(TunerState {
            interval: Duration::ZERO,

            file: None,
            damper: Damper::new(),
            last_step: Instant::now(),
            unsaved: None,
            warning: None,
        });
        let ([contended, awake, by_hand], intervals) = ([false, false, true].map(AtomicBool::new), AtomicU32::new(0));
        let tuner = Arc::new(Self { sizes: Arc::downgrade(sizes), contended, awake, by_hand, intervals, state });
        let woken = tuner.clone();
        sizes.on_contention(Box::new(move || woken.wake()));
        tuner
    }

    pub(crate) fn set_interval(&self, interval: Duration) {
        let mut state = self.state.lock();
        state.interval = interval.min(LONGEST_INTERVAL);
        self.intervals.fetch_add(1, SeqCst);
        self.by_hand.store(interval.is_zero(), SeqCst);
        self.awake.store(false, SeqCst);
    }

    /// Names the file of saved sizes. If that is a new one, the sizes begin from it.
    pub(crate) fn set_file(&self, file: Option<&Path>) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.file, file.map(Path::to_owned)).as_deref() == file {
            return;
        }
        state.warning = None;
        match file.map_or(Ok(None), saved::load).map(|loaded| loaded.zip(self.sizes.upgrade())) {
            Ok(Some(((budget, saved), sizes))) => sizes.restore(budget, saved),
            Ok(None) => {}
            Err(error) => state.warn(format!("the saved sizes are ignored: {error}")),
        }
    }

    /// What last went wrong with the file, where no caller could take the error.
    pub(crate) fn warning(&self) -> Option<String> {
        bookkeeping(|| self.state.lock().warning.clone())
    }

    pub(crate) fn save(&self, sizes: &Sizes, durable: bool) -> Result<(), Error> {
        bookkeeping(|| {
            let file = self.state.lock().file.clone();
            let file = file.ok_or_else(|| invalid("there is no file for the sizes; set saved_sizes"))?;
            let (budget, sizes) = sizes.to_save();
            saved::store(&file, budget, &sizes, durable)
        })
    }

    /// Takes one step, in which the fresh evidence counts with `weight`. Returns whether memory moved.
    pub(crate) fn step(&self, sizes: &Sizes, weight: f32) -> bool {
        let stepped = bookkeeping(|| {
            let mut state = self.state.lock();
            let (moved, evict) = step::step(sizes, &sizes.market()?, &mut state.damper, weight);
            state.last_step = Instant::now();
            if moved && state.file.is_some() {
                state.unsaved = state.unsaved.or(Some(state.last_step));
            }
            Some((moved, evict))
        });
        stepped.is_some_and(|(moved, evict)| {
            evict();
            moved
        })
    }

    /// It takes none of the tuner's locks, since a component may call it under its own.
    fn wake(self: &Arc<Self>) {
        self.contended.store(true, SeqCst);
        if self.by_hand.load(SeqCst) {
            return;
        }
        match !self.awake.load(SeqCst) && !self.awake.swap(true, SeqCst) {
            true => self.schedule(Duration::ZERO, self.intervals.load(SeqCst)),
            // The turn that is scheduled may have lost its thread to a `fork`.
            false => _ = pressure::resume(),
        }
    }

    /// Has the background thread take a turn after `pause`, unless the interval has changed since `intervals` was read.
    fn schedule(self: &Arc<Self>, pause: Duration, intervals: u32) {
        let tuner = Arc::downgrade(self);
        pressure::schedule(Instant::now() + pause, move || {
            // A value whose `Drop` panics must not end the tuning.
            if let Some(tuner) = tuner.upgrade().filter(|tuner| tuner.intervals.load(SeqCst) == intervals)
                && let Some(pause) = contained(|| tuner.turn()).unwrap_or(Some(Duration::ZERO))
            {
                tuner.schedule(pause, intervals);
            }
        });
    }

    /// The background thread's turn. Returns the time until the next, if there is to be one.
    fn turn(&self) -> Option<Duration> {
        let sizes = self.sizes.upgrade()?;
        let state = self.state.lock();
        let (pause, waited) = (state.interval * state.damper.slowness(), state.last_step.elapsed());
        drop(state);
        if waited < pause {
            return Some(pause - waited);
        }
        let stalls = sizes.market().filter(|_| !pause.is_zero()).map_or(Vec::new(), |market| market.stalls);
        let samples: u64 = stalls.iter().flat_map(|stall| &stall.consumers).map(|consumer| consumer.samples()).sum();
        let goes_on = match samples {
            0 => false,
            1..EVIDENCE if waited < pause * LONGEST_WAIT => true,
            // Evidence that piled up while the tuner slept must not outweigh the steps to come.
            _ => {
                let weight = (pause * LONGEST_WAIT).div_duration_f32(waited).min(1.0);
                self.contended.swap(false, SeqCst) | self.step(&sizes, weight)
            }
        };
        let unsaved = self.state.lock().unsaved.take_if(|since| !goes_on || since.elapsed() >= SAVE_EVERY);
        if let Some(Err(error)) = unsaved.map(|_| self.save(&sizes, false)) {
            self.state.lock().warn(error.to_string());
        }
        if !goes_on {
            self.awake.store(false, SeqCst);
        }
        goes_on.then_some(pause)
    }
}
