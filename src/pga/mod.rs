//! The private area: arenas, work areas, and the temp space that they spill to.
//!
//! ```text
//! sort  partition    operators, which spill records
//! record  spill      records, and a user's own stream, in temp space
//! area               the handle: an owner of blocks with a grant
//! grants  temp       who may hold how much; extents in unlinked files
//! ```

mod area;
mod arena;
mod grants;
mod partition;
mod record;
mod sort;
mod spill;
mod stats;
mod temp;

use std::path::PathBuf;
use std::sync::Arc;

pub use area::{WorkArea, WorkAreaBuilder, WorkAreaPolicy};
pub use arena::Arena;
pub use partition::{GroupRow, Groups, Join, Partitioner};
pub use sort::{Sorted, Sorter};
pub use spill::{SpillReader, SpillWriter};
pub use stats::{Passes, PgaStats, TempFolderStats, TempStats, WorkAreaStats};
pub(crate) use temp::TempUsage;

use self::grants::Grants;
use self::temp::Temp;
use crate::budget::Account;
use crate::budget::sizes::Sizes;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::sync::Lock;

/// The parameters of work areas and temp space.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) policy: WorkAreaPolicy,
    /// None stands for the system's folder.
    pub(crate) folders: Vec<PathBuf>,
    pub(crate) quota: Option<u64>,
    /// The size of uniform extents. Without it they grow with their segment.
    pub(crate) extent: Option<usize>,
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.policy.check()?;
        self.extent.map_or(Ok(()), temp::check_extent)
    }
}

/// An instance's PGA.
pub(crate) struct Pga {
    pub(crate) account: Account,
    grants: Arc<Grants>,
    temp: Arc<Temp>,
    policy: Lock<WorkAreaPolicy>,
}

impl Pga {
    pub(crate) fn open(instance: &Account, account: Account, sizes: &Arc<Sizes>) -> Result<Self, Error> {
        let grants = Grants::new(instance, &account, sizes)?;
        Ok(Self { account, grants, temp: Arc::new(Temp::new()), policy: Lock::new(WorkAreaPolicy::Automatic) })
    }

    /// Applies settings that passed [`Settings::check`]. Open areas keep their policy, and what is
    /// in temp space stays where it is.
    pub(crate) fn configure(&self, settings: Settings) {
        *self.policy.lock() = settings.policy;
        self.temp.configure(&settings.folders, settings.quota, settings.extent);
    }

    /// Gives the free parts of the temp files back to their file systems.
    pub(crate) fn trim(&self) {
        self.temp.trim();
    }

    pub(crate) fn stats(&self) -> PgaStats {
        bookkeeping(|| self.grants.stats(self.temp.stats()))
    }
}
