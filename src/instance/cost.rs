//! What a configuration costs, before it is started.

use super::settings::Settings;
use super::{Parts, Tuner};
use crate::budget::AccountSlot;
use crate::config::Config;
use crate::error::Error;
use crate::sizing::{Consumer, Sizes};
use crate::uga::Areas;
use crate::{heap, sga, uga};

/// The small records that an instance's parts have besides: names, gauges, pools and lists.
const SUNDRIES: usize = 2048;
/// An instance, its aggregate, the SGA, the PGA, the shared pool, its caches together, and the large pool.
const ACCOUNTS: usize = 7;

/// An estimate of resident memory in bytes, from [`Config::cost`].
///
/// ```
/// let cost = granule::Config::new().cost()?;
/// let idle_server = cost.fixed + 64 * cost.thread + 10_000 * cost.session;
/// assert!(idle_server < 8 * granule::MIB);
/// # Ok::<(), granule::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Cost {
    /// The instance's own records.
    pub fixed: usize,
    /// The floors and manual sizes that no other component may use. They become resident as they fill.
    pub set_aside: usize,
    /// Each thread that allocates, without its stack and its blocks.
    pub thread: usize,
    /// Each open session with a short name, without its blocks.
    pub session: usize,
    /// Each buffer of the standard size, with its block.
    pub buffer: usize,
    /// Each entry of a full cache, beyond the size of its key and value and what they own.
    pub cache_entry: usize,
}

impl Config {
    /// Estimates what an instance with these settings would take, without starting one.
    ///
    /// # Errors
    /// As for [`Instance::new`](crate::Instance::new), if the settings contradict each other.
    pub fn cost(&self) -> Result<Cost, Error> {
        let settings = Settings::first(self, true)?;
        settings.check_limit(self)?;
        let parts = size_of::<(Parts, Areas, Sizes, Consumer, Tuner, sga::Commons)>() + Self::BYTES;
        Ok(Cost {
            fixed: parts + ACCOUNTS * size_of::<AccountSlot>() + SUNDRIES,
            set_aside: settings.sum_of_sizes(),
            thread: heap::thread_cost(),
            session: uga::SESSION_COST,
            buffer: settings.block_size() + sga::BUFFER_COST,
            cache_entry: sga::ENTRY_COST,
        })
    }
}
