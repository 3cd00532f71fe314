//! Waiting for the gate on a thread.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use crate::{heap, os};

/// The thread asks again this often, and so keeps its deadline even if the gate's timer is held up.
const ASK_EVERY: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Doorbell(AtomicU32);

impl Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Release);
        os::wake(&self.0, 1);
    }
}

/// Sleeps between the calls of `poll`, until it is ready.
pub(super) fn wait<T>(mut poll: impl FnMut(&Waker) -> Poll<T>) -> T {
    let bell = heap::bookkeeping(Arc::<Doorbell>::default);
    let waker = Waker::from(bell.clone());
    loop {
        let rung = bell.0.load(Acquire);
        match poll(&waker) {
            Poll::Ready(result) => return result,
            Poll::Pending => os::wait_for_change(&bell.0, rung, ASK_EVERY),
        }
    }
}
