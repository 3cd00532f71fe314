//! An instance: one budget, and the wiring of the components under it.

mod configure;
mod container;
mod cost;
mod follower;
#[cfg(feature = "http")]
mod http;
mod pga;
mod settings;
mod sga;
#[cfg(feature = "storage")]
mod storage;
mod tuner;
mod uga;
mod views;

use std::fmt;
use std::sync::{Arc, OnceLock};

pub use self::cost::Cost;
use self::follower::Follower;
use self::settings::Settings;
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::pga::Pga;
use crate::sga::Sga;
use crate::sizing::{Sizes, Tuner};
use crate::sync::Lock;
use crate::uga::Areas;
use crate::views::Presence;
use crate::{heap, os, reservoir};

/// One memory budget. The process has one, which [`instance`] returns. A tenant, a library or a test can make its own
/// with [`Instance::new`], and what that holds also counts in the process's instance.
///
/// An instance has a *target* and may have a *limit*. When it passes the target, caches shrink and work areas spill,
/// but no allocation fails. Past the limit, allocations are refused.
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
/// A clone is another handle to the same instance. The caches, sessions, pools and work areas that you open from an
/// instance may outlive it.
#[derive(Clone)]
pub struct Instance(Arc<Parts>);

static_assertions::assert_impl_all!(Instance: Send, Sync);

struct Parts {
    account: Account,
    areas: Arc<Areas>,
    sizes: Arc<Sizes>,
    settings: Lock<Settings>,
    tuner: Arc<Tuner>,
    follower: Follower,
    presence: Presence,
}

/// The process's instance. It counts all that goes through [`Granule`](crate::Granule), and all that
/// other instances hold.
pub fn instance() -> &'static Instance {
    static PROCESS: OnceLock<Instance> = OnceLock::new();
    PROCESS.get_or_init(|| {
        let startup = heap::startup();
        let assemble = |config| Instance::assemble(Account::process(), Account::private_area(), config);
        let assembled = heap::bookkeeping(|| {
            let config = Config::of_process(startup, |config| Settings::first(config, true).map(drop));
            let mut settings = Settings::first(&config, true)?;
            if let Err(error) = reservoir::lock_memory(settings.locked()) {
                os::warn(format_args!("lock_memory is ignored: {error}"));
                settings.given = settings.given.lock_memory(false);
            }
            assemble(settings)
        });
        assembled.unwrap_or_else(|error| panic!("granule cannot start: {error}"))
    })
}

impl Instance {
    /// Makes an instance with a budget of its own, which also counts in the process's. It works under any global
    /// allocator, and reads no `GRANULE_*` variable.
    ///
    /// ```
    /// use granule::{Config, Instance, MIB};
    ///
    /// let tenant = Instance::new(Config::new().name("acme").target(64 * MIB))?;
    /// let arena = tenant.work_area("report").open()?.arena();
    /// arena.alloc_slice_fill_copy(MIB, 0u8);
    /// assert!(tenant.used() >= MIB && granule::instance().used() >= MIB);
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If a setting cannot be used, or the settings contradict each other.
    pub fn new(config: Config) -> Result<Self, Error> {
        heap::outside(|| {
            let settings = Settings::first(&config, false)?;
            settings.check_limit(&config)?;
            let account = Account::open_instance(config.instance_name().map(Arc::from))?;
            let private = account.open(Kind::Area, None, NO_LIMIT)?;
            Self::assemble(account, private, settings)
        })
    }

    fn assemble(account: Account, private: Account, settings: Settings) -> Result<Self, Error> {
        let sizes = Sizes::new(&account);
        settings.set_budget(&account);
        sizes.replan(settings.plan(), &|| Ok(()))?();
        let areas = Arc::new(Areas::new(&account, Sga::open(&account, &sizes)?, Pga::open(&account, private, &sizes)?));
        let tuner = Tuner::new(&sizes);
        tuner.set_interval(settings.tuning_interval());
        let (follower, presence) = (Follower::new(&settings), Presence::new());
        let parts = Parts { account, areas, sizes, tuner, follower, presence, settings: Lock::new(settings.clone()) };
        let instance = Self(Arc::new(parts));
        instance.hand_out(&settings, None);
        Ok(instance)
    }

    /// The bytes that the instance holds. For the process, that is its pages and large blocks, with
    /// the free room inside the pages.
    pub fn used(&self) -> usize {
        self.0.account.total_without_leases()
    }

    /// The most that [`used`](Self::used) has been. For an instance other than the process's, it includes what threads
    /// had charged in advance for their sessions.
    pub fn peak(&self) -> usize {
        self.0.account.peak()
    }

    /// The bytes that the instance aims to stay under: the target that was set, or the limit if that
    /// is lower. The default, and a percentage, follow the container's limit.
    pub fn target(&self) -> usize {
        self.follow_container();
        self.0.account.target().min(self.0.account.limit())
    }

    /// Sets the target. If the instance holds more than that, its caches shrink before this returns.
    ///
    /// ```
    /// use granule::MIB;
    ///
    /// let memory = granule::instance();
    /// memory.set_target(256 * MIB)?;
    /// assert_eq!(memory.target(), 256 * MIB);
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `bytes` is 0, or is less than the sizes that the parameters give to the SGA and the PGA, or is more than the
    /// system lets the process [lock](Config::lock_memory).
    #[doc(alias = "MEMORY_TARGET")]
    pub fn set_target(&self, bytes: usize) -> Result<(), Error> {
        self.change(|| Config::new().target(bytes), false)
    }

    /// The bytes past which the instance refuses, if there is a limit.
    pub fn limit(&self) -> Option<usize> {
        self.follow_container();
        Some(self.0.account.limit()).filter(|&limit| limit != NO_LIMIT)
    }

    /// Sets the limit. It may be below what is held: nothing is taken away, and requests for more
    /// are refused until enough is freed.
    ///
    /// At the process's limit the global allocator returns null. `try_reserve` turns that into an
    /// error, and most other allocations abort the program.
    ///
    /// ```
    /// use granule::{Config, Instance, MIB};
    ///
    /// let tenant = Instance::new(Config::new())?;
    /// tenant.set_limit(8 * MIB)?;
    /// let arena = tenant.work_area("report").open()?.arena();
    /// assert!(arena.try_alloc_slice_fill_copy(16 * MIB, 0u8).is_err());
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `bytes` is 0.
    #[doc(alias = "MEMORY_MAX_TARGET")]
    pub fn set_limit(&self, bytes: usize) -> Result<(), Error> {
        self.change(|| Config::new().limit(bytes), false)
    }

    /// Removes the limit.
    pub fn remove_limit(&self) {
        let removed = self.change(Config::without_limit, false);
        debug_assert!(removed.is_ok(), "no setting rests on the limit");
    }

    /// Returns all free memory to the system now. Otherwise that happens once the memory has been unused for a while.
    /// It evicts nothing from the caches.
    ///
    /// ```
    /// let memory = granule::instance();
    /// drop(granule::Arena::with_capacity(8 * granule::MIB));
    /// memory.trim();
    /// println!("{} free bytes are still resident", memory.report().heap.free);
    /// ```
    pub fn trim(&self) {
        self.0.areas.pga.trim();
        heap::trim();
    }

    /// Walks every page of the process, and checks it against the accounts. It is for tests: other
    /// threads must be idle, and not inside an `enter`.
    ///
    /// ```
    /// let session = granule::instance().session("alice").open()?;
    /// drop(granule::allocator_api2::boxed::Box::new_in(7, &session));
    /// granule::instance().verify()?;
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::Corrupt`], with the first difference found.
    pub fn verify(&self) -> Result<(), Error> {
        heap::bookkeeping(heap::verify).map_err(|fault| Error::new(ErrorKind::Corrupt, fault))
    }
}

impl fmt::Debug for Instance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = out.debug_struct("Instance");
        out.field("used", &self.used()).field("target", &self.target()).field("limit", &self.limit()).finish()
    }
}
