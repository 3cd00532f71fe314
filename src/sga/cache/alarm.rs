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

    /// Sleeps until the alarm has been rung since the last sleep, or for about `most`.
    pub(super) fn sleep(&self, most: Option<Duration>) {
        let (mut rung, mut is_over) = (self.rung.lock(), false);
        while !std::mem::take(&mut *rung) && !is_over {
            (rung, is_over) = match most {
                Some(most) => self.bell.wait_for(rung, most),
                None => (self.bell.wait(rung), false),
            };
        }
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        *self.rung.lock() = true;
        self.bell.notify_one();
    }
}
