//! A session's work areas, and the temp space that they hold.

use std::sync::Arc;

use super::Session;
use crate::error::Error;
use crate::heap;
use crate::pga::{TempUsage, WorkAreaBuilder, WorkAreaPolicy};

impl Session {
    /// Returns a builder for a [`WorkArea`](crate::WorkArea) that counts in the session and moves with it. It is told
    /// to spill before it would take the session past its limit.
    ///
    /// ```
    /// use std::io::Write;
    ///
    /// let session = granule::instance().session("alice").limit(8 * granule::MIB).open()?;
    /// let mut spill = session.work_area("order by").open()?.spill();
    /// spill.write_all(&[0; 1 << 20])?;
    /// assert!(session.temp_used() > 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn work_area<'a>(&'a self, name: &'a str) -> WorkAreaBuilder<'a> {
        let new_usage = || heap::bookkeeping(Arc::default);
        let work = &mut self.0.inner.lock().work;
        let temp = work.temp.get_or_insert_with(new_usage).clone();
        WorkAreaBuilder::new(&self.0.areas.pga, name).within(&self.0.owner, work.policy, temp)
    }

    /// The policy of the session's work areas, if it has one in place of the instance's.
    pub fn work_area_policy(&self) -> Option<WorkAreaPolicy> {
        self.0.inner.lock().work.policy
    }

    /// Sets the policy of the work areas that the session opens from now on. With `None`, they follow the instance's
    /// policy again.
    ///
    /// ```
    /// use granule::{MIB, WorkAreaPolicy};
    ///
    /// let session = granule::instance().session("alice").open()?;
    /// session.set_work_area_policy(Some(WorkAreaPolicy::Manual { size: 2 * MIB, retained: 0 }))?;
    /// assert_eq!(session.work_area("order by").open()?.grant(), 2 * MIB);
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If a manual size is 0, or below its retained size.
    #[doc(alias = "WORKAREA_SIZE_POLICY")]
    pub fn set_work_area_policy(&self, policy: Option<WorkAreaPolicy>) -> Result<(), Error> {
        policy.map_or(Ok(()), WorkAreaPolicy::check)?;
        self.0.inner.lock().work.policy = policy;
        Ok(())
    }

    /// The bytes of temp space that the session's work areas hold.
    #[doc(alias = "V$TEMPSEG_USAGE")]
    pub fn temp_used(&self) -> u64 {
        self.0.inner.lock().work.temp.as_deref().map_or(0, TempUsage::used)
    }

    /// The most that [`temp_used`](Self::temp_used) has been.
    pub fn temp_peak(&self) -> u64 {
        self.0.inner.lock().work.temp.as_deref().map_or(0, TempUsage::peak)
    }
}
