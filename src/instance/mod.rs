//! An instance: one budget, and the wiring of the components under it.

mod pga;
mod sga;
#[cfg(feature = "storage")]
mod storage;
mod uga;
mod views;

use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::budget::sizes::Sizes;
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::config::{Bytes, Config};
use crate::error::{Error, ErrorKind, with_reserve};
use crate::heap;
use crate::pga::Pga;
use crate::sga::Sga;
use crate::uga::Areas;

/// One memory budget. The process has one, [`instance`], and a tenant, a library or a test can make
/// its own, which counts in the process's too.
///
/// Passing the *target* makes caches shrink and work areas spill. Only the *limit* refuses.
///
/// ```
/// use granule::MIB;
///
/// let memory = granule::instance();
/// memory.set_target(512 * MIB)?;
/// println!("{} bytes in use", memory.used());
/// # Ok::<(), granule::Error>(())
/// ```
///
/// A clone is another handle to the same instance. What was opened from it may outlive it.
#[derive(Clone)]
pub struct Instance(Arc<Parts>);

static_assertions::assert_impl_all!(Instance: Send, Sync);

struct Parts {
    account: Account,
    areas: Arc<Areas>,
    sizes: Arc<Sizes>,
}

/// The process's instance. It counts all that goes through [`Granule`](crate::Granule), and all that
/// other instances hold.
pub fn instance() -> &'static Instance {
    static PROCESS: OnceLock<Instance> = OnceLock::new();
    PROCESS.get_or_init(|| {
        heap::startup();
        let assembled =
            heap::outside(|| with_reserve(|| Instance::assemble(Account::process(), Account::private_area())));
        assembled.unwrap_or_else(|error| panic!("granule cannot start: {error}"))
    })
}

fn positive(what: &str, bytes: usize) -> Result<usize, Error> {
    match bytes {
        0 => Err(Error::new(ErrorKind::InvalidInput, format_args!("{what} cannot be 0; give it in bytes"))),
        _ => Ok(bytes),
    }
}

impl Instance {
    /// Makes a budget of its own. It needs no `#[global_allocator]`.
    ///
    /// # Errors
    /// If the settings contradict each other.
    pub fn new(config: Config) -> Result<Self, Error> {
        let limit = positive("a limit", config.limit.unwrap_or(NO_LIMIT))?;
        let target = positive("a target", config.target.unwrap_or(heap::startup().default_target().min(limit)))?;
        if target > limit {
            let message = format_args!("the target of {} is above the limit of {}", Bytes(target), Bytes(limit));
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        heap::startup();
        heap::outside(|| {
            let account = Account::open_instance(config.name.as_deref().map(Arc::from))?;
            account.set_target(target);
            account.set_limit(limit);
            let private = account.open(Kind::Area, None, NO_LIMIT)?;
            Self::assemble(account, private)
        })
    }

    fn assemble(account: Account, private: Account) -> Result<Self, Error> {
        let sizes = heap::watch_sizes(&account);
        let areas = Arc::new(Areas { sga: Sga::open(&account, &sizes)?, pga: Pga::open(&account, private, &sizes)? });
        Ok(Self(Arc::new(Parts { account, areas, sizes })))
    }

    /// The bytes that the instance holds. For the process, that is its pages and large blocks, with
    /// the free room inside the pages.
    pub fn used(&self) -> usize {
        self.0.account.total()
    }

    /// The most that [`used`](Self::used) has been.
    pub fn peak(&self) -> usize {
        self.0.account.peak()
    }

    /// The bytes that the instance aims to stay under: the target that was set, or the limit if that
    /// is lower.
    pub fn target(&self) -> usize {
        self.0.account.target().min(self.0.account.limit())
    }

    /// Sets the target. Caches give way before this returns.
    ///
    /// # Errors
    /// If it is 0.
    #[doc(alias = "MEMORY_TARGET")]
    pub fn set_target(&self, bytes: usize) -> Result<(), Error> {
        self.0.account.set_target(positive("a target", bytes)?);
        self.enforce();
        Ok(())
    }

    /// The bytes past which the instance refuses, if there is a limit.
    pub fn limit(&self) -> Option<usize> {
        Some(self.0.account.limit()).filter(|&limit| limit != NO_LIMIT)
    }

    /// Sets the limit. It may be below what is held: nothing is taken away, and requests for more
    /// are refused until enough is freed.
    ///
    /// At the process's limit the global allocator returns null. `try_reserve` turns that into an
    /// error, and most other allocations abort the program.
    ///
    /// # Errors
    /// If it is 0.
    #[doc(alias = "MEMORY_MAX_TARGET")]
    pub fn set_limit(&self, bytes: usize) -> Result<(), Error> {
        self.0.account.set_limit(positive("a limit", bytes)?);
        self.enforce();
        Ok(())
    }

    /// Removes the limit.
    pub fn remove_limit(&self) {
        self.0.account.set_limit(NO_LIMIT);
    }

    fn enforce(&self) {
        if self.used() > self.target() {
            heap::request_relief();
        }
    }

    /// Returns all free memory to the system now, without waiting for it to age. It evicts nothing.
    pub fn trim(&self) {
        self.0.areas.pga.trim();
        heap::trim();
    }

    /// Walks every page of the process, and checks it against the accounts. It is for tests: other
    /// threads must be idle, and not inside an `enter`.
    ///
    /// # Errors
    /// [`ErrorKind::Corrupt`], with the first difference found.
    pub fn verify(&self) -> Result<(), Error> {
        with_reserve(heap::verify).map_err(|fault| Error::new(ErrorKind::Corrupt, fault))
    }
}

impl fmt::Debug for Instance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = out.debug_struct("Instance");
        out.field("used", &self.used()).field("target", &self.target()).field("limit", &self.limit()).finish()
    }
}
