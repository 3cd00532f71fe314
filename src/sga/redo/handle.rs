//! A redo buffer's handle, and how it is opened, resized and closed.

use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use super::log::Log;
use super::ring;
use super::sink::RedoSink;
use super::stats::RedoStats;
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::error::Error;
use crate::heap::Owner;
use crate::pressure::Reclaim;
use crate::sga::io::closing;
use crate::sga::io::support::{WriterThread, invalid};
use crate::sizing::{Bounds, Role, Size, Sizes};
use crate::units::{Bytes, KIB};
use crate::{heap, os};

/// The default size of a ring is this for each CPU, and at least [`DEFAULT_MIN`].
const DEFAULT_PER_CPU: usize = 128 * KIB;
const DEFAULT_MIN: usize = 4 * DEFAULT_PER_CPU;
const CAPACITY_MIN: usize = 4 * KIB;

/// A write-ahead log's buffer. Any number of threads [`append`](Self::append) entries, which reach a
/// [`RedoSink`] in order, and those that [`commit`](Self::commit) at the same time share one sync.
///
/// ```
/// use granule::storage::FileSink;
///
/// # let folder = std::env::temp_dir().join(format!("granule-redo-{}", std::process::id()));
/// let redo = granule::instance().redo_buffer("orders", FileSink::open(&folder)?).open()?;
/// redo.append(b"take one pear")?;
/// let sequence = redo.append(b"add one apple")?;
/// redo.commit(sequence)?;
/// assert_eq!((sequence, redo.durable()), (2, 2));
/// # drop(redo); std::fs::remove_dir_all(folder).unwrap();
/// # Ok::<(), granule::Error>(())
/// ```
///
/// Once the sink has failed to write or sync, or has panicked, nothing more is appended or becomes
/// durable: what reached the disk is unknown until the log is opened and read again.
///
/// A clone is another handle. Dropping the last one commits all entries, ignoring any error, and
/// drops the sink. If the sink is itself waiting for that drop, another thread does both soon afterwards.
#[derive(Clone)]
#[doc(alias = "LOG_BUFFER", alias = "redo log buffer", alias = "LGWR")]
pub struct RedoBuffer(Arc<OpenLog>);

static_assertions::assert_impl_all!(RedoBuffer: Send, Sync);

/// What the handles share. The writer thread and the instance hold only the [`RedoComponent`].
struct OpenLog {
    component: Arc<RedoComponent>,
    writer: WriterThread,
}

struct RedoComponent {
    log: Log,
    size: OnceLock<Size>,
    owner: Owner,
}

/// The settings of a new [`RedoBuffer`], from [`Instance::redo_buffer`](crate::Instance::redo_buffer).
///
/// ```
/// # fn open(sink: granule::storage::FileSink) -> Result<(), granule::Error> {
/// let redo = granule::instance().redo_buffer("orders", sink).size(8 * granule::MIB).open()?;
/// # Ok(()) }
/// ```
#[must_use = "call `open`"]
pub struct RedoBufferBuilder<'a> {
    sga: &'a Account,
    sizes: &'a Arc<Sizes>,
    name: &'a str,
    sink: Box<dyn RedoSink>,
    size: Option<usize>,
}

impl<'a> RedoBufferBuilder<'a> {
    pub(crate) fn new(sga: &'a Account, sizes: &'a Arc<Sizes>, name: &'a str, sink: Box<dyn RedoSink>) -> Self {
        Self { sga, sizes, name, sink, size: None }
    }

    /// The bytes of the ring, from 4 KiB to 1 GiB. By default it is the parameter `redo_buffer_size`,
    /// or else the larger of 512 KiB and 128 KiB for each CPU.
    pub fn size(mut self, bytes: usize) -> Self {
        self.size = Some(bytes);
        self
    }

    /// Opens the buffer and starts its writer thread. If the system refuses a thread, the callers of
    /// `append` and `commit` do its work.
    ///
    /// # Errors
    /// If the size is out of range, or does not fit into the SGA or under a limit.
    pub fn open(self) -> Result<RedoBuffer, Error> {
        let size =
            self.size.or(self.sizes.given(Role::RedoBuffer)).unwrap_or(DEFAULT_MIN.max(DEFAULT_PER_CPU * os::cpus()));
        if !(CAPACITY_MIN..=ring::CAPACITY_MAX).contains(&size) {
            return Err(invalid(format_args!("a redo buffer takes 4 KiB to 1 GiB, not {}", Bytes(size))));
        }
        heap::outside(|| {
            let name = format!("redo buffer {}", self.name);
            let owner = Owner::open(self.sga, Kind::Pool, &name, NO_LIMIT)?;
            // The ring starts small, so that the others give way before its memory is taken.
            let log = Log::new(&owner, CAPACITY_MIN, self.sink)?;
            let component = Arc::new(RedoComponent { log, size: OnceLock::new(), owner });
            let reclaim: Weak<RedoComponent> = Arc::downgrade(&component);
            let bounds = Bounds { min: size, ..Bounds::ANY };
            let size = self.sizes.add(&name, Role::RedoBuffer, &component.owner, Some(reclaim), bounds)?;
            component.size.get_or_init(|| size);
            component.refit()?;
            let shared = component.clone();
            let writer = WriterThread::start("granule redo", move || shared.log.run());
            Ok(RedoBuffer(Arc::new(OpenLog { component, writer })))
        })
    }
}

impl fmt::Debug for RedoBufferBuilder<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("RedoBufferBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

impl RedoComponent {
    fn refit(&self) -> Result<(), Error> {
        let size = self.size.get().map_or(0, Size::get);
        self.log.resize(&self.owner, size.clamp(CAPACITY_MIN, ring::CAPACITY_MAX))
    }
}

/// The ring gives nothing back under pressure. It only follows its parameter.
impl Reclaim for RedoComponent {
    fn reclaimable(&self) -> usize {
        0
    }

    fn reclaim(&self, _: usize) -> usize {
        let before = self.owner.total();
        // Without memory the old ring stays, and a sink's failure is kept for the callers.
        drop(self.refit());
        before.saturating_sub(self.owner.total())
    }
}

impl RedoBuffer {
    #[inline]
    pub(in crate::sga) fn log(&self) -> &Log {
        &self.0.component.log
    }

    /// Adds an entry, and returns its sequence number. The first entry of a log has number 1, and each later one has
    /// the next number. The entry is not durable until it is [committed](Self::commit).
    ///
    /// This waits while the ring is full. An entry of more than half the ring's size goes straight to the sink, and
    /// still keeps its place in the order.
    ///
    /// ```
    /// # let folder = std::env::temp_dir().join(format!("granule-append-{}", std::process::id()));
    /// # let redo = granule::instance().redo_buffer("orders", granule::storage::FileSink::open(&folder)?).open()?;
    /// assert_eq!(redo.append(b"take one pear")?, 1);
    /// assert_eq!(redo.append(b"add one apple")?, 2);
    /// assert_eq!((redo.last(), redo.durable()), (2, 0));
    /// # drop(redo); std::fs::remove_dir_all(folder).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the entry is longer than 1 GiB, or the sink has failed. If the call would [wait for
    /// itself](RedoSink#what-a-sink-may-do).
    #[inline]
    pub fn append(&self, entry: &[u8]) -> Result<u64, Error> {
        self.log().append(entry)
    }

    /// Waits until all entries up to and including `sequence` are durable. Threads that commit at the same time share
    /// one sync.
    ///
    /// ```
    /// # let folder = std::env::temp_dir().join(format!("granule-commit-{}", std::process::id()));
    /// # let redo = granule::instance().redo_buffer("orders", granule::storage::FileSink::open(&folder)?).open()?;
    /// let sequence = redo.append(b"take one pear")?;
    /// redo.commit(sequence)?;
    /// assert!(redo.durable() >= sequence);
    /// # drop(redo); std::fs::remove_dir_all(folder).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If that entry has not been appended. Also if the sink failed before the entry was durable, in which case
    /// recovery may or may not find the entry. If the call would [wait for itself](RedoSink#what-a-sink-may-do).
    #[doc(alias = "log file sync")]
    pub fn commit(&self, sequence: u64) -> Result<(), Error> {
        self.log().commit(sequence)
    }

    /// Commits all that has been appended.
    ///
    /// # Errors
    /// As for [`commit`](Self::commit).
    pub fn flush(&self) -> Result<(), Error> {
        self.commit(self.last())
    }

    /// The sequence number of the last entry that was appended, or 0.
    pub fn last(&self) -> u64 {
        self.log().last()
    }

    /// The sequence number up to which all entries are durable.
    pub fn durable(&self) -> u64 {
        self.log().durable()
    }

    /// Lets the sink drop the entries up to and including `through`, once a checkpoint has written the changes that
    /// they describe. Take the number from [`last`](Self::last) *before* the checkpoint, since the checkpoint may not
    /// cover entries that are appended while it runs.
    ///
    /// ```
    /// # let folder = std::env::temp_dir().join(format!("granule-discard-{}", std::process::id()));
    /// # let redo = granule::instance().redo_buffer("orders", granule::storage::FileSink::open(&folder)?).open()?;
    /// # redo.append(b"take one pear")?;
    /// let through = redo.last();
    /// granule::instance().buffer_cache().checkpoint()?;
    /// redo.discard(through)?;
    /// # drop(redo); std::fs::remove_dir_all(folder).unwrap();
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`commit`](Self::commit), or if the sink cannot drop them.
    pub fn discard(&self, through: u64) -> Result<(), Error> {
        self.log().discard(through)
    }

    /// The bytes that the ring holds in the SGA.
    pub fn used(&self) -> usize {
        self.0.component.owner.used()
    }

    /// The counters.
    pub fn stats(&self) -> RedoStats {
        self.log().stats()
    }
}

impl Drop for OpenLog {
    fn drop(&mut self) {
        if self.writer.is_parents() {
            return;
        }
        self.component.log.stop();
        let (component, mut writer) = (self.component.clone(), self.writer.take());
        closing::close(move || component.log.close().then(|| writer.join()).is_some());
    }
}

impl fmt::Debug for RedoBuffer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("RedoBuffer").field("last", &self.last()).field("durable", &self.durable()).finish()
    }
}
