//! Changing the parameters of a running instance.

use std::sync::atomic::Ordering::Relaxed;

use super::Instance;
use super::settings::Settings;
use crate::config::{Config, Id, Value};
use crate::error::Error;
use crate::heap::{self, bookkeeping};
use crate::pga::WorkAreaPolicy;
use crate::{pressure, reservoir};

impl Config {
    /// How work areas get their sizes, unless their session or their builder says otherwise.
    ///
    /// The parameters are `work_area_policy`, `work_area_size` and `work_area_retained_size`.
    ///
    /// ```
    /// use granule::{Config, Instance, MIB, WorkAreaPolicy};
    ///
    /// let policy = WorkAreaPolicy::Manual { size: 8 * MIB, retained: MIB };
    /// let memory = Instance::new(Config::new().work_area_policy(policy))?;
    /// assert_eq!(memory.work_area("order by").open()?.grant(), 8 * MIB);
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[doc(alias = "WORKAREA_SIZE_POLICY")]
    pub fn work_area_policy(self, policy: WorkAreaPolicy) -> Self {
        let WorkAreaPolicy::Manual { size, retained } = policy else {
            return self.with(Id::AreaPolicy, Value::Number(0));
        };
        let values = [(Id::AreaPolicy, 1), (Id::AreaSize, size), (Id::AreaRetained, retained)];
        values.into_iter().fold(self, |config, (id, value)| config.with(id, Value::Number(value as u64)))
    }

    pub(super) fn without_limit() -> Self {
        Self::new().with(Id::Limit, Value::Default)
    }
}

impl Instance {
    /// Changes the parameters that `changes` sets, and leaves the others. Components that shrink give
    /// back what is not pinned before this returns.
    ///
    /// ```
    /// use granule::{Config, MIB};
    ///
    /// granule::instance().configure(Config::new().sga_target(256 * MIB).pga_target(64 * MIB))?;
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If a value cannot be used, or contradicts another, or the system refuses to lock memory. Nothing has changed then.
    #[doc(alias = "ALTER SYSTEM")]
    pub fn configure(&self, changes: Config) -> Result<(), Error> {
        self.change(|| changes, true)
    }

    /// The parameters in effect: those that were set, and also the defaults of `memory_target`, `tuning`,
    /// `tuning_interval`, `advice`, `open_cursors`, `block_size` and `work_area_policy`. The result prints as a
    /// parameter file.
    ///
    /// ```
    /// let memory = granule::instance();
    /// memory.set_target(256 * granule::MIB)?;
    /// assert_eq!(memory.config().get("memory_target").unwrap(), "256 MiB");
    /// # Ok::<(), granule::Error>(())
    /// ```
    #[doc(alias = "V$PARAMETER")]
    pub fn config(&self) -> Config {
        self.follow_container();
        bookkeeping(|| {
            let mut settings = self.0.settings.lock();
            settings.note_lost_lock();
            settings.in_effect()
        })
    }

    pub(super) fn change(&self, changes: impl FnOnce() -> Config, within_limit: bool) -> Result<(), Error> {
        let parts = &*self.0;
        parts.sizes.survey();
        let evict = bookkeeping(|| {
            let (changes, mut present) = (changes(), parts.settings.lock());
            present.note_lost_lock();
            let settings = present.changed(&changes)?;
            if within_limit {
                settings.check_limit(&changes)?;
            }
            if within_limit && settings.is_process {
                changes.check_process_limit(settings.memory.bytes)?;
            }
            self.commit(&mut present, settings, &changes)
        })?;
        self.give_way(evict);
        self.follow_container();
        Ok(())
    }

    /// Replaces the `present` settings, or fails and changes nothing. The result is for [`Instance::give_way`].
    pub(super) fn commit(
        &self,
        present: &mut Settings,
        settings: Settings,
        changes: &Config,
    ) -> Result<impl FnOnce() + Send + use<>, Error> {
        let parts = &*self.0;
        #[cfg(feature = "storage")]
        parts.areas.sga.storage.check_block_size(settings.block_size())?;
        let unlocks = settings.is_process && changes.value(Id::LockMemory).is_some() && settings.locked().is_none();
        // A limit can always be removed.
        let relocks = settings.locked() != present.locked() && *changes != Config::without_limit();
        let commit = || {
            if relocks || unlocks {
                reservoir::lock_memory(settings.locked())?;
            }
            settings.set_budget(&parts.account);
            Ok(())
        };
        let evict = parts.sizes.replan(settings.plan(), &commit)?;
        self.hand_out(&settings, Some(changes));
        if changes.value(Id::AggregateLimit).is_none() && settings.aggregate_limit() != present.aggregate_limit() {
            parts.account.set_aggregate_limit(settings.aggregate_limit());
        }
        parts.follower.note_change(&settings);
        *present = settings;
        Ok(evict)
    }

    /// Evicts what new settings have no room for. No lock may be held.
    pub(super) fn give_way(&self, evict: impl FnOnce()) {
        evict();
        if self.used() > self.0.account.allowed() {
            pressure::request_relief(self.0.account.tag().slot());
        }
    }

    /// Gives the components those of their settings that `changes` has, or else all that were given.
    pub(super) fn hand_out(&self, settings: &Settings, changes: Option<&Config>) {
        // The allocator has applied its own variable, and the program may have overridden that since.
        let applied = changes.is_none() && heap::startup().background.is_some();
        let (parts, changes) = (&*self.0, changes.unwrap_or(&settings.given));
        let changed = |ids: &[Id]| ids.iter().any(|&id| changes.value(id).is_some());
        if changed(&[Id::AggregateLimit]) {
            parts.account.set_aggregate_limit(settings.aggregate_limit());
        }
        if changed(&[Id::Background]) && settings.is_process && !applied {
            heap::set_background(settings.is_on(Id::Background));
        }
        if changed(&[Id::HugePages]) && settings.is_process {
            reservoir::allow_huge_pages(settings.is_on(Id::HugePages));
        }
        #[cfg(feature = "storage")]
        parts.areas.sga.storage.set_block_size(settings.block_size());
        parts.areas.open_cursors.store(settings.open_cursors(), Relaxed);
        parts.areas.porch.configure(settings.admission_timeout(), settings.admission_queue());
        if changed(&[Id::OverflowQuota, Id::TempFolders]) && settings.is_process {
            let quota = settings.given.number(Id::OverflowQuota).unwrap_or(0);
            reservoir::overflow::configure(quota, settings.given.paths(Id::TempFolders));
        }
        if changed(&[Id::TuningInterval]) {
            parts.tuner.set_interval(settings.tuning_interval());
        }
        parts.tuner.set_file(settings.given.paths(Id::SavedSizes).first().map(|file| &**file));
        if changed(&[Id::AreaPolicy, Id::AreaSize, Id::AreaRetained, Id::TempFolders, Id::TempQuota, Id::TempExtent]) {
            parts.areas.pga.configure(settings.pga());
        }
    }
}
