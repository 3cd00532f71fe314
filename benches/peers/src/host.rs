//! The hooks by which an allocator's binary puts the work inside something of its own, such as a session.
//!
//! A workload passes the body of each thread that it starts to [`enter`], and each task to [`task`].

use std::pin::Pin;
use std::sync::OnceLock;
use std::task::{Context, Poll};

/// The handling of one HTTP request.
pub type Handler = Pin<Box<dyn Future<Output = axum::response::Response> + Send>>;

/// What surrounds the work. By default nothing does.
pub trait Host: Sync {
    /// Calls `work` once. It is the whole body of a thread, or one poll of a task.
    fn enter(&self, work: &mut dyn FnMut()) {
        work();
    }

    /// Wraps the handling of one request. Nothing else of a server goes through the host.
    fn request(&'static self, handler: Handler) -> Handler {
        handler
    }

    /// Says whether the work ran as the host meant it to. It is called once all figures are taken.
    fn check(&self) -> Result<(), String> {
        Ok(())
    }
}

struct Plain;

impl Host for Plain {}

static HOST: OnceLock<&'static dyn Host> = OnceLock::new();

pub(crate) fn install(host: impl Host + 'static) {
    assert!(HOST.set(Box::leak(Box::new(host))).is_ok(), "a process has one host");
}

pub(crate) fn get() -> &'static dyn Host {
    HOST.get().copied().unwrap_or(&Plain)
}

/// Runs `work` inside the host.
pub(crate) fn enter<R>(work: impl FnOnce() -> R) -> R {
    let (mut work, mut result) = (Some(work), None);
    get().enter(&mut || result = work.take().map(|work| work()));
    result.expect("the host calls the work once")
}

/// Runs each poll of `future` inside the host. Tokio has no way to wrap the body of a worker thread.
pub(crate) fn task<F: Future>(future: F) -> impl Future<Output = F::Output> {
    Task { future }
}

pin_project_lite::pin_project! {
    struct Task<F> {
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Task<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        enter(|| self.project().future.poll(context))
    }
}
