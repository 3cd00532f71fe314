//! Values, sinks and stores that run a test's code.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use granule::storage::{Batch, BlockStore, RedoSink};
use granule::{Config, Error, ErrorKind, Instance, MIB, Tuning};

/// Runs a closure when it is dropped.
pub struct OnDrop(Box<dyn Fn() + Send + Sync>);

impl OnDrop {
    pub fn new(work: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Box::new(work))
    }
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0();
    }
}

/// A method of a sink or a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Read,
    Write,
    Sync,
    Discard,
}

type Hook = Box<dyn FnOnce() + Send>;

/// A sink or a store that keeps what it is given, and runs a hook in the next call of a method.
#[derive(Clone, Default)]
pub struct Hooked {
    hooks: Arc<Mutex<BTreeMap<Method, Hook>>>,
    /// The first byte of each entry or block, by its number.
    kept: Arc<Mutex<BTreeMap<u64, u8>>>,
    /// How many hooks have not yet returned.
    unfinished: Arc<()>,
}

impl Hooked {
    pub fn once(&self, method: Method, hook: impl FnOnce() + Send + 'static) {
        let unfinished = std::mem::ManuallyDrop::new(self.unfinished.clone());
        let hook = move || {
            hook();
            drop(std::mem::ManuallyDrop::into_inner(unfinished));
        };
        self.hooks.lock().unwrap().insert(method, Box::new(hook));
    }

    /// Whether every hook has run without a panic.
    pub fn is_done(&self) -> bool {
        Arc::strong_count(&self.unfinished) == Arc::strong_count(&self.hooks)
    }

    /// Whether all its clones have been dropped.
    pub fn is_closed(&self) -> bool {
        Arc::strong_count(&self.hooks) == 1
    }

    pub fn kept(&self) -> Vec<u8> {
        self.kept.lock().unwrap().values().copied().collect()
    }

    fn run(&self, method: Method) -> io::Result<()> {
        let hook = self.hooks.lock().unwrap().remove(&method);
        hook.into_iter().for_each(|hook| hook());
        Ok(())
    }
}

impl RedoSink for Hooked {
    fn write(&mut self, batch: Batch<'_>) -> io::Result<()> {
        self.kept.lock().unwrap().extend(batch.map(|entry| (entry.sequence, entry.bytes[0])));
        self.run(Method::Write)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.run(Method::Sync)
    }

    fn discard(&mut self, _: u64) -> io::Result<()> {
        self.run(Method::Discard)
    }
}

impl BlockStore for Hooked {
    fn read(&self, block: u64, into: &mut [u8]) -> io::Result<usize> {
        into.fill(self.kept.lock().unwrap().get(&block).copied().unwrap_or(0));
        self.run(Method::Read).map(|()| into.len())
    }

    fn write(&self, first: u64, blocks: &[&[u8]]) -> io::Result<()> {
        self.kept.lock().unwrap().extend((first..).zip(blocks.iter().map(|block| block[0])));
        self.run(Method::Write)
    }

    fn sync(&self) -> io::Result<()> {
        self.run(Method::Sync)
    }
}

/// An instance whose buffer pool is small, and cannot grow.
pub fn few_buffers() -> Instance {
    Instance::new(Config::new().tuning(Tuning::Manual).buffer_cache_size(4 * MIB)).unwrap()
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T, Error>) {
    assert_eq!(outcome.err().map(|error| error.kind()), Some(ErrorKind::InvalidState));
}
