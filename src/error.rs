//! The crate's one error type, and the reserve that lets it be made at the limit.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::{fmt, io};

use crate::sync::per_thread;
use crate::units::Bytes;

/// What went wrong, in words that say what to do about it.
///
/// Those words are for the operator. They can name other users' sessions, so do not send them to a client.
///
/// ```
/// use granule::{Config, ErrorKind, Instance, MIB};
///
/// let error = Instance::new(Config::new().target(64 * MIB).limit(8 * MIB)).unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::InvalidInput);
/// ```
#[derive(Clone)]
pub struct Error(Arc<Details>);

struct Details {
    kind: ErrorKind,
    message: String,
    shortage: Option<Shortage>,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
    is_retryable: bool,
}

impl Drop for Details {
    /// The source may be a user's value, and an error is dropped in places that no panic may cross.
    fn drop(&mut self) {
        contained(|| drop(self.source.take()));
    }
}

/// The kinds of [`Error`] that a program may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A limit was reached. [`Error::shortage`] has the figures where the limit is on memory.
    LimitExceeded,
    /// The operating system refused memory or a thread.
    OutOfMemory,
    /// An argument or a parameter cannot be used.
    InvalidInput,
    /// The call is not possible in the present state, as when a session has been closed.
    InvalidState,
    /// A file operation failed. [`std::error::Error::source`] has the cause.
    Io,
    /// Stored data, or the allocator's own records, are damaged.
    Corrupt,
    /// A session was not admitted, or was ended, because memory was short. The same work may succeed later.
    Overloaded,
}

/// The figures behind a refusal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortage {
    /// The bytes that were asked for.
    pub requested: usize,
    /// The limit that was hit, in bytes.
    pub limit: usize,
    /// Whose limit that is, such as `session "alice"`.
    pub account: String,
    /// The names and bytes of the largest holders under that limit, largest first.
    pub holders: Vec<(String, usize)>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self::build(kind, &message, None, None)
    }

    /// An I/O error, with what was being done.
    pub(crate) fn io(action: impl fmt::Display, cause: io::Error) -> Self {
        with_reserve(|| {
            // The cause may be a user's value, whose `Display` may panic or fail.
            let words = contained(|| cause.to_string()).unwrap_or_else(|| cause.kind().to_string());
            let message = format!("{action}: {words}");
            Self::build(ErrorKind::Io, &message, None, Some(Box::new(cause)))
        })
    }

    pub(crate) fn short(shortage: Shortage, advice: &str) -> Self {
        with_reserve(|| {
            let Shortage { requested, limit, account, holders } = &shortage;
            let mut message = match requested {
                0 => format!("{account} is over its limit of {}", Bytes(*limit)),
                _ => format!("a request for {} passes the {} limit of {account}", Bytes(*requested), Bytes(*limit)),
            };
            for (index, (name, bytes)) in holders.iter().enumerate() {
                let lead = if index == 0 { "; largest holders: " } else { ", " };
                message += &format!("{lead}{name} ({})", Bytes(*bytes));
            }
            Self::build(ErrorKind::LimitExceeded, &format_args!("{message}; {advice}"), Some(shortage), None)
        })
    }

    fn build(
        kind: ErrorKind,
        message: &dyn fmt::Display,
        shortage: Option<Shortage>,
        source: Option<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        let is_retryable = kind == ErrorKind::Overloaded;
        with_reserve(|| Self(Arc::new(Details { kind, message: message.to_string(), shortage, source, is_retryable })))
    }

    /// Says of a new error whether it is [retryable](Self::is_retryable).
    pub(crate) fn retryable(mut self, is_retryable: bool) -> Self {
        Arc::get_mut(&mut self.0).into_iter().for_each(|details| details.is_retryable = is_retryable);
        self
    }

    /// Whether the same work may succeed later, because it failed for what others held at the time.
    ///
    /// That is so for [`ErrorKind::Overloaded`], and for a refusal by the limit of a whole instance, of its sessions
    /// together or of a pool, unless the request alone is larger than that limit. A session or a work area that passes
    /// its own limit would do so again.
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let area = granule::instance().work_area("join").limit(MIB).open()?;
    /// assert!(!area.reserve(2 * MIB).unwrap_err().is_retryable());
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn is_retryable(&self) -> bool {
        self.0.is_retryable
    }

    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The request, the limit and the largest holders, if a limit on memory was the cause.
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let area = granule::instance().work_area("join").limit(MIB).open()?;
    /// let error = area.reserve(2 * MIB).unwrap_err();
    /// let shortage = error.shortage().unwrap();
    /// assert_eq!((shortage.requested, shortage.limit), (2 * MIB, MIB));
    /// # Ok::<(), granule::Error>(())
    /// ```
    pub fn shortage(&self) -> Option<&Shortage> {
        self.0.shortage.as_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        with_reserve(|| out.write_str(&self.0.message))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        with_reserve(|| write!(out, "{:?}: {}", self.0.kind, self.0.message))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let cause = error.0.source.as_ref().and_then(|source| source.downcast_ref::<io::Error>());
        let kind = match error.kind() {
            ErrorKind::LimitExceeded | ErrorKind::OutOfMemory | ErrorKind::Overloaded => io::ErrorKind::OutOfMemory,
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::Corrupt => io::ErrorKind::InvalidData,
            ErrorKind::Io | ErrorKind::InvalidState => io::ErrorKind::Other,
        };
        let kind = cause.map_or(kind, io::Error::kind);
        with_reserve(|| io::Error::new(kind, error))
    }
}

per_thread! {
    static RESERVE_OPEN: Cell<bool> = Cell::new(false);
}

/// Runs a way out, such as making an error or a report, with leave to pass the process's limit.
pub(crate) fn with_reserve<R>(way_out: impl FnOnce() -> R) -> R {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            RESERVE_OPEN.with(|open| open.set(self.0));
        }
    }
    let _restore = Restore(RESERVE_OPEN.with(|open| open.replace(true)));
    way_out()
}

/// Whether this thread is on a way out: in [`with_reserve`], or panicking.
pub(crate) fn reserve_is_open() -> bool {
    RESERVE_OPEN.with(Cell::get) || std::thread::panicking()
}

/// Runs work that may call a user's code, and stops a panic there, which the hook has reported. `None` after a panic.
pub(crate) fn contained<R>(work: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(work)).map_err(discard).ok()
}

/// Drops the payload of a panic. That is a user's value too, so its `Drop` may panic with yet another, which is leaked.
pub(crate) fn discard(payload: Box<dyn Any + Send>) {
    std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
}

/// Runs users' code so that a panic in one piece does not skip the others. It keeps the first.
#[derive(Default)]
pub(crate) struct FirstPanic(Option<Box<dyn Any + Send>>);

impl FirstPanic {
    #[inline]
    pub(crate) fn run(&mut self, work: impl FnOnce()) {
        match catch_unwind(AssertUnwindSafe(work)) {
            Err(later) if self.0.is_some() => discard(later),
            Err(first) => self.0 = Some(first),
            Ok(()) => {}
        }
    }

    /// Goes on with the first panic, if there was one. A thread that is unwinding already would abort, so it does not.
    #[inline]
    pub(crate) fn finish(self) {
        match self.0 {
            Some(panic) if std::thread::panicking() => discard(panic),
            Some(panic) => std::panic::resume_unwind(panic),
            None => {}
        }
    }
}
