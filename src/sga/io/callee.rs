//! Calling a user's sink or store, and knowing which of them this thread is inside.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, io, ptr};

use crate::error::{Error, discard};
use crate::heap::bookkeeping;
use crate::sga::waits;
use crate::sync::per_thread;

/// Stands for one sink or store, by its address. The byte gives it one of its own.
#[derive(Default)]
pub(in crate::sga) struct Callee {
    _place: u8,
}

struct CallFrame {
    callee: *const Callee,
    outer: *const CallFrame,
}

per_thread! {
    static INNERMOST: Cell<*const CallFrame> = Cell::new(ptr::null());
}

impl Callee {
    /// Calls the store or the sink, as [`bookkeeping`]: the reclaimer may be waiting for it, and writing is the way out
    /// of a shortage. A panic becomes an error like any other.
    pub(in crate::sga) fn call<T>(
        &self,
        action: impl fmt::Display,
        work: impl FnOnce() -> io::Result<T>,
    ) -> Result<T, Error> {
        struct Return(*const CallFrame);
        impl Drop for Return {
            fn drop(&mut self) {
                INNERMOST.with(|innermost| innermost.set(self.0));
            }
        }
        let frame = CallFrame { callee: self, outer: INNERMOST.with(Cell::get) };
        let _return = Return(INNERMOST.with(|innermost| innermost.replace(&raw const frame)));
        let call = || {
            let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
                let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
                let cause = io::Error::other(format!("it panicked: {}", text.unwrap_or("no message")));
                discard(panic);
                Err(cause)
            });
            outcome.map_err(|cause| Error::io(action, cause))
        };
        bookkeeping(|| waits::as_callee(call))
    }

    /// Whether this thread is inside any sink or store.
    pub(in crate::sga) fn any_on_stack() -> bool {
        !INNERMOST.with(Cell::get).is_null()
    }

    /// Whether this thread is inside this one.
    pub(in crate::sga) fn is_on_stack(&self) -> bool {
        // SAFETY: a frame is in the chain only while its `call` runs, further up this stack.
        unsafe {
            let mut frames = std::iter::successors(INNERMOST.with(Cell::get).as_ref(), |frame| frame.outer.as_ref());
            frames.any(|frame| ptr::eq(frame.callee, self))
        }
    }
}
