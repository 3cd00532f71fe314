//! Closing a file or a log whose last handle may be dropped anywhere, even inside its own store or sink.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use crate::error::contained;
use crate::heap::bookkeeping;
use crate::pressure;
use crate::sga::waits;

/// The pause before a close that was refused is tried again.
const RETRY_AFTER: Duration = Duration::from_millis(1);

/// Runs `attempt`, which returns false if one of its waits was refused. A `Drop` cannot report that, so a thread that
/// holds nothing then repeats the attempt until it succeeds.
pub(in crate::sga) fn close(mut attempt: impl FnMut() -> bool + Send + 'static) {
    if !waits::yielding(&mut attempt) {
        let finish = move || {
            while !waits::yielding(&mut attempt) {
                thread::sleep(RETRY_AFTER);
            }
        };
        bookkeeping(|| hand_over(Box::new(finish)));
    }
}

/// Runs `job` on a new thread, or on the background thread if the system refuses one.
#[cold]
fn hand_over(job: Box<dyn FnOnce() + Send>) {
    let (sender, receiver) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
    // A thread that could not start drops the receiver, and the job then comes back.
    drop(thread::Builder::new().name("granule close".into()).spawn(move || _ = receiver.recv().map(contained)));
    if let Err(mpsc::SendError(job)) = sender.send(job) {
        pressure::schedule(Instant::now(), job);
    }
}
