//! A waker for a thread, so that threads and tasks can wait in one queue.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use crate::heap::bookkeeping;
use crate::sync::{Condvar, Mutex};

pub(super) struct Alarm {
    rung: Mutex<bool>,
    bell: Condvar,
}

impl Alarm {
    pub(super) fn new() -> Arc<Self> {
        bookkeeping(|| Arc::new(Self { rung: Mutex::new(false), bell: Condvar::new() }))
    }

    pub(super) fn waker(self: &Arc<Self>) -> Waker {
        self.clone().into()
    }

    /// Sleeps for about `most`, and returns whether the alarm has been rung since the last sleep and so has ended this one.
    pub(super) fn sleep(&self, most: Duration) -> bool {
        let (mut rung, mut is_over) = (self.rung.lock(), false);
        while !*rung && !is_over {
            (rung, is_over) = self.bell.wait_for(rung, most);
        }
        std::mem::take(&mut *rung)
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        *self.rung.lock() = true;
        self.bell.notify_one();
    }
}
