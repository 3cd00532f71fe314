//! An instance: one budget, and the wiring of the components under it.

mod configure;
mod cost;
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
use self::settings::Settings;
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::pga::Pga;
use crate::sga::Sga;
use crate::sizing::{Sizes, Tuner};
use crate::sync::Lock;
use crate::uga::Areas;
use crate::{heap, os, reservoir};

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
    settings: Lock<Settings>,
    tuner: Arc<Tuner>,
}

/// The process's instance. It counts all that goes through [`Granule`](crate::Granule), and all that
/// other instances hold.
pub fn instance() -> &'static Instance {
    static PROCESS: OnceLock<Instance> = OnceLock::new();
    PROCESS.get_or_init(|| {
        let startup = heap::startup();
        let assemble = |config| Instance::assemble(Account::process(), Account::private_area(), config);
        let assembled = heap::bookkeeping(|| {
            let settings = Settings::first(&Config::of_process(startup), true).or_else(|error| {
                os::warn(format_args!("the parameters are ignored, but for the target and the limit: {error}"));
                Settings::first(&Config::of_startup(startup), true)
            });
            let mut settings = settings?;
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
    /// Makes a budget of its own. It needs no `#[global_allocator]`, and reads no `GRANULE_*` variable.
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
        let areas = Arc::new(Areas::new(Sga::open(&account, &sizes)?, Pga::open(&account, private, &sizes)?));
        let tuner = Tuner::new(&sizes);
        tuner.set_interval(settings.tuning_interval());
        let instance = Self(Arc::new(Parts { account, areas, sizes, tuner, settings: Lock::new(settings.clone()) }));
        instance.hand_out(&settings, None);
        Ok(instance)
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
    /// If it is 0, or less than the sizes that parameters give to the SGA and the PGA, or more than the
    /// system lets the process [lock](Config::lock_memory).
    #[doc(alias = "MEMORY_TARGET")]
    pub fn set_target(&self, bytes: usize) -> Result<(), Error> {
        self.change(|| Config::new().target(bytes), false)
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
        self.change(|| Config::new().limit(bytes), false)
    }

    /// Removes the limit.
    pub fn remove_limit(&self) {
        let removed = self.change(Config::without_limit, false);
        debug_assert!(removed.is_ok(), "no setting rests on the limit");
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
        heap::bookkeeping(heap::verify).map_err(|fault| Error::new(ErrorKind::Corrupt, fault))
    }
}

impl fmt::Debug for Instance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = out.debug_struct("Instance");
        out.field("used", &self.used()).field("target", &self.target()).field("limit", &self.limit()).finish()
    }
}
