//! A service under overload: admission, pausing, ending, overflow, the reach of a session, and the HTTP layer.

#[path = "../common/mod.rs"]
mod common;

mod admission;
mod crowds;
mod ending;
mod layer;
mod leftovers;
mod operator;
#[cfg(all(target_os = "linux", not(granule_plain_os)))]
mod overflow;
mod pausing;
mod reach;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use granule::{Config, Granule, Instance, KIB, MIB, Session};

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// Only a hang should take this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// An instance of 64 MiB, whose margin is 2 MiB. Its waiters are not shed unless `config` says so.
fn tenant(config: Config) -> Instance {
    let memory = Instance::new(Config::new().target(64 * MIB).admission_timeout(2 * PATIENCE)).unwrap();
    memory.configure(config).unwrap();
    memory
}

/// A block that counts in full, though it is never written.
fn block(bytes: usize) -> Vec<u8> {
    std::hint::black_box(Vec::with_capacity(bytes))
}

/// Small blocks that are written.
fn rows(bytes: usize) -> Vec<Vec<u8>> {
    std::hint::black_box((0..bytes / KIB).map(|number| vec![number as u8; KIB]).collect())
}

/// An admitted session that holds `bytes`, which are dropped first.
fn holder(memory: &Instance, name: &str, bytes: usize) -> (Vec<u8>, Session) {
    let session = memory.session(name).limit(bytes + KIB).admit_blocking().unwrap();
    (session.enter(|| block(bytes)), session)
}

/// Has the instance expect `bytes` of a name.
fn teach(memory: &Instance, name: &str, bytes: usize) {
    drop(holder(memory, name, bytes));
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
}

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// A future that the test polls by hand, with no executor.
struct Task<'a, T>(Pin<Box<dyn Future<Output = T> + 'a>>, Arc<Wakes>);

impl<'a, T> Task<'a, T> {
    fn new(future: impl Future<Output = T> + 'a) -> Self {
        Self(Box::pin(future), Arc::default())
    }

    /// A task that has been polled once, and is pending.
    #[track_caller]
    fn pending(future: impl Future<Output = T> + 'a) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll().is_none(), "the future is ready");
        task
    }

    fn poll(&mut self) -> Option<T> {
        self.1.0.store(0, Relaxed);
        match self.0.as_mut().poll(&mut Context::from_waker(&Waker::from(self.1.clone()))) {
            Poll::Ready(output) => Some(output),
            Poll::Pending => None,
        }
    }

    fn is_woken(&self) -> bool {
        self.1.0.load(Relaxed) != 0
    }

    /// Polls only after a wake, so a wake that is lost fails the test.
    #[track_caller]
    fn finish(mut self) -> T {
        loop {
            assert!(common::within(PATIENCE, || self.is_woken()), "the task was not woken");
            if let Some(output) = self.poll() {
                return output;
            }
        }
    }
}

/// The result of a future that needs no wait.
#[track_caller]
fn now<T>(future: impl Future<Output = T>) -> T {
    Task::new(future).poll().expect("the future is pending")
}
