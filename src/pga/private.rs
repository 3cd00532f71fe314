//! An instance's private area, which its work areas are opened in.

use std::path::PathBuf;
use std::sync::Arc;

use super::grants::Grants;
use super::policy::WorkAreaPolicy;
use super::spill::SpillSpace;
use super::stats::PgaStats;
use crate::budget::Account;
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::sizing::Sizes;
use crate::sync::Lock;
use crate::temp;

/// The parameters of work areas and temp space.
#[derive(Clone, Debug, Default)]
pub(crate) struct PgaSettings {
    pub(crate) policy: WorkAreaPolicy,
    /// None stands for the system's folder.
    pub(crate) folders: Vec<PathBuf>,
    pub(crate) quota: Option<u64>,
    /// The size of uniform extents. Without it they grow with their segment.
    pub(crate) extent: Option<usize>,
}

impl PgaSettings {
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.policy.check()?;
        self.extent.map_or(Ok(()), temp::check_extent)
    }
}

/// An instance's PGA.
pub(crate) struct Pga {
    pub(crate) account: Account,
    pub(super) grants: Arc<Grants>,
    pub(super) temp: Arc<SpillSpace>,
    pub(super) policy: Lock<WorkAreaPolicy>,
}

impl Pga {
    pub(crate) fn open(instance: &Account, account: Account, sizes: &Arc<Sizes>) -> Result<Self, Error> {
        let grants = Grants::new(instance, &account, sizes)?;
        Ok(Self { account, grants, temp: Arc::new(SpillSpace::new()), policy: Lock::new(WorkAreaPolicy::Automatic) })
    }

    /// Applies settings that passed [`PgaSettings::check`]. Open areas keep their policy, and what is
    /// in temp space stays where it is.
    pub(crate) fn configure(&self, settings: PgaSettings) {
        *self.policy.lock() = settings.policy;
        self.temp.configure(&settings.folders, settings.quota, settings.extent);
    }

    /// Gives the free parts of the temp files back to their file systems.
    pub(crate) fn trim(&self) {
        self.temp.trim();
    }

    /// What has gone wrong with the temp folders.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.temp.warnings()
    }

    pub(crate) fn stats(&self) -> PgaStats {
        bookkeeping(|| self.grants.stats(self.temp.stats()))
    }
}
