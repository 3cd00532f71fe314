//! A whole set of parameters: their defaults, and the rules between them.

use std::time::Duration;

use crate::budget::{Account, NO_LIMIT};
use crate::config::{Config, Id, Tuning, Value, default_target, invalid};
use crate::error::Error;
use crate::heap;
use crate::os::{self, Memory};
use crate::pga::{self, WorkAreaPolicy};
use crate::sizing::{Plan, Role};
use crate::uga::admission;
use crate::units::{Bytes, GIB, KIB, MIB};

/// A default target leaves this part of the promised sizes again for the rest of the program.
const REST_PART: usize = 8;
/// Under `shared_automatic` with neither target given, the SGA gets this many fifths of the budget.
const SGA_FIFTHS: usize = 3;
/// The PGA then gets this part of the budget at most.
const PGA_PART: usize = 3;
/// The parameters for which a share is one of the container's or the machine's memory.
const SHARES_OF_MEMORY: [Id; 3] = [Id::Target, Id::Limit, Id::AggregateLimit];
const SIZES: [(Id, Role); 11] = [
    (Id::SharedPool, Role::SharedPool),
    (Id::LargePool, Role::LargePool),
    (Id::BufferCache, Role::BufferCache),
    (Id::KeepCache, Role::KeepCache),
    (Id::RecycleCache, Role::RecycleCache),
    (Id::Cache2k, Role::BlockCache(2 * KIB)),
    (Id::Cache4k, Role::BlockCache(4 * KIB)),
    (Id::Cache8k, Role::BlockCache(8 * KIB)),
    (Id::Cache16k, Role::BlockCache(16 * KIB)),
    (Id::Cache32k, Role::BlockCache(32 * KIB)),
    (Id::RedoBuffer, Role::RedoBuffer),
];

/// Parameters that agree with each other.
#[derive(Clone)]
pub(super) struct Settings {
    /// Only what was given.
    pub(super) given: Config,
    pub(super) is_process: bool,
    /// What the default target and the shares of memory derive from.
    pub(super) memory: Memory,
    /// Whether a container has ever set that. One that lifts its limit may set it again.
    was_contained: bool,
    /// The limit that the instance started with.
    first_limit: Option<Value>,
}

fn present_memory() -> Memory {
    let at_start = heap::startup().memory;
    os::recent_memory().unwrap_or(at_start)
}

impl Settings {
    /// The settings at the start of an instance.
    pub(super) fn first(config: &Config, is_process: bool) -> Result<Self, Error> {
        let (given, memory, first_limit) =
            (Config::new().merged(config), present_memory(), config.value(Id::Limit).cloned());
        let mut settings = Self { given, is_process, memory, was_contained: memory.contained, first_limit };
        if settings.part(Id::SgaMax).is_some_and(|max| max < settings.sga()) {
            settings.given = settings.given.clone().sga_max_size(settings.sga());
        }
        settings.check().map(|()| settings)
    }

    pub(super) fn changed(&self, changes: &Config) -> Result<Self, Error> {
        let mut settings = Self { given: self.given.merged(changes), ..self.clone() };
        // An instance that did not follow its container knows only an old figure.
        if !self.follows_container() && settings.derives_from_memory() {
            settings.set_memory(present_memory());
        }
        if settings.given.instance_name() != self.given.instance_name() {
            return Err(invalid("instance_name cannot change while the instance runs"));
        }
        settings.check().map(|()| settings)
    }

    /// The same settings in a container of another size.
    pub(super) fn within(&self, memory: Memory) -> Result<Self, Error> {
        let mut settings = self.clone();
        settings.set_memory(memory);
        settings.check().map(|()| settings)
    }

    fn set_memory(&mut self, memory: Memory) {
        self.memory = memory;
        self.was_contained |= memory.contained;
    }

    fn is_share(&self, id: Id) -> bool {
        matches!(self.given.value(id), Some(Value::Share(_)))
    }

    fn derives_from_memory(&self) -> bool {
        self.given.value(Id::Target).is_none() || SHARES_OF_MEMORY.into_iter().any(|id| self.is_share(id))
    }

    /// Whether a change of the container's limit would change a setting.
    pub(super) fn follows_container(&self) -> bool {
        self.was_contained && self.derives_from_memory()
    }

    fn amount(&self, id: Id) -> Option<usize> {
        self.given.amount(id, self.memory.bytes)
    }

    /// A size that may be given as a share of the target. A default target counts up to the first limit.
    fn part(&self, id: Id) -> Option<usize> {
        if id == Id::Target {
            return self.amount(id);
        }
        let first_limit = self.first_limit.as_ref().and_then(|limit| limit.amount(self.memory.bytes));
        let default = default_target(&self.memory).min(first_limit.unwrap_or(NO_LIMIT));
        self.given.amount(id, self.amount(Id::Target).unwrap_or(default)).filter(|&bytes| bytes != 0)
    }

    fn sizes(&self) -> impl Iterator<Item = (Id, Role, usize)> {
        SIZES.into_iter().filter_map(|(id, role)| Some((id, role, role.round(self.part(id)?))))
    }

    pub(super) fn sum_of_sizes(&self) -> usize {
        self.sizes().map(|(.., bytes)| bytes).fold(0, usize::saturating_add)
    }

    /// What the parameters promise to the SGA.
    fn sga(&self) -> usize {
        self.part(Id::SgaTarget).unwrap_or(0).max(self.sum_of_sizes())
    }

    /// What the parameters promise to the SGA and the PGA.
    fn promised(&self) -> usize {
        self.sga().saturating_add(self.part(Id::PgaTarget).unwrap_or(0))
    }

    /// A default target is raised to fit what was promised, and the rest of the program.
    fn target(&self) -> usize {
        let promised = self.promised();
        self.amount(Id::Target)
            .unwrap_or(default_target(&self.memory).max(promised.saturating_add(promised / REST_PART)))
    }

    fn limit(&self) -> usize {
        self.amount(Id::Limit).unwrap_or(NO_LIMIT)
    }

    fn has_targets(&self) -> bool {
        self.part(Id::SgaTarget).or(self.part(Id::PgaTarget)).is_some()
    }

    fn tuning(&self) -> Tuning {
        let implied = if self.has_targets() { Tuning::SharedAutomatic } else { Tuning::Automatic };
        self.amount(Id::Tuning).map_or(implied, |mode| Tuning::ALL[mode])
    }

    pub(super) fn is_on(&self, id: Id) -> bool {
        self.amount(id) != Some(0)
    }

    /// Turns `lock_memory` off in a forked child, which does not inherit the lock.
    pub(super) fn note_lost_lock(&mut self) {
        if self.locked().is_some() && crate::reservoir::lock_was_lost() {
            self.given = self.given.clone().lock_memory(false);
        }
    }

    /// The bytes that the system must let the process lock, if it is to.
    pub(super) fn locked(&self) -> Option<usize> {
        (self.amount(Id::LockMemory) == Some(1)).then(|| self.target().min(self.limit()))
    }

    pub(super) fn tuning_interval(&self) -> Duration {
        self.given.time(Id::TuningInterval).unwrap_or(Duration::from_millis(100))
    }

    pub(super) fn aggregate_limit(&self) -> usize {
        self.amount(Id::AggregateLimit).unwrap_or(NO_LIMIT)
    }

    pub(super) fn open_cursors(&self) -> usize {
        self.amount(Id::OpenCursors).unwrap_or(crate::uga::OPEN_CURSORS)
    }

    pub(super) fn admission_timeout(&self) -> Duration {
        self.given.time(Id::AdmissionTimeout).unwrap_or(admission::TIMEOUT)
    }

    pub(super) fn admission_queue(&self) -> usize {
        self.amount(Id::AdmissionQueue).unwrap_or(admission::QUEUE_MOST)
    }

    pub(super) fn block_size(&self) -> usize {
        self.amount(Id::BlockSize).unwrap_or(8 * KIB)
    }

    fn manual_areas(&self) -> WorkAreaPolicy {
        let size = self.amount(Id::AreaSize).unwrap_or(MIB);
        WorkAreaPolicy::Manual { size, retained: self.amount(Id::AreaRetained).unwrap_or(size) }
    }

    pub(super) fn pga(&self) -> pga::PgaSettings {
        pga::PgaSettings {
            policy: if self.amount(Id::AreaPolicy) == Some(1) {
                self.manual_areas()
            } else {
                WorkAreaPolicy::Automatic
            },
            folders: self.given.paths(Id::TempFolders).to_vec(),
            quota: self.given.number(Id::TempQuota),
            extent: self.amount(Id::TempExtent),
        }
    }

    pub(super) fn plan(&self) -> Plan {
        let (mut sga_target, mut pga_target) = (self.part(Id::SgaTarget), self.part(Id::PgaTarget));
        let sga_max = self.part(Id::SgaMax);
        if self.tuning() == Tuning::SharedAutomatic && !self.has_targets() {
            let budget = self.target().min(self.limit());
            let sga = (budget / 5 * SGA_FIFTHS).max(self.sga()).min(sga_max.unwrap_or(NO_LIMIT));
            (sga_target, pga_target) = (Some(sga), Some(budget.saturating_sub(sga).min(budget / PGA_PART).max(1)));
        }
        Plan {
            manual: self.tuning() == Tuning::Manual,
            without_advice: !self.is_on(Id::Advice),
            sga_target,
            sga_max,
            pga_target,
            sizes: self.sizes().map(|(_, role, bytes)| (role, bytes)).collect(),
        }
    }

    /// Sets the target and the limit. A limit that stays is not set again, which would clear an alarm.
    pub(super) fn set_budget(&self, account: &Account) {
        account.set_target(self.target());
        if account.limit() != self.limit() {
            account.set_limit(self.limit());
        }
    }

    /// What was given, and the main values that follow from it.
    pub(super) fn in_effect(&self) -> Config {
        let derived = Config::new().target(self.target().min(self.limit())).tuning(self.tuning());
        let defaults = derived.tuning_interval(self.tuning_interval()).advice(true).open_cursors(self.open_cursors());
        let all = defaults.block_size(self.block_size()).with(Id::AreaPolicy, Value::Number(0)).merged(&self.given);
        let in_bytes = SHARES_OF_MEMORY.into_iter().filter_map(|id| Some((id, self.amount(id)?)));
        in_bytes.fold(all, |all, (id, bytes)| all.with(id, Value::Number(bytes as u64)))
    }

    /// Refuses `changes` that ask for more than the limit. A limit alone may be lower than anything.
    pub(super) fn check_limit(&self, changes: &Config) -> Result<(), Error> {
        let (limit, asks) = (self.limit(), |id| changes.value(id).is_some());
        let (what, bytes) = match self.amount(Id::Target).filter(|_| asks(Id::Target)) {
            Some(target) => ("the target", target),
            None if SIZES.iter().map(|(id, _)| *id).chain([Id::SgaTarget, Id::PgaTarget]).any(asks) => {
                ("the SGA's and the PGA's sum", self.promised())
            }
            None => return Ok(()),
        };
        match bytes > limit {
            true => Err(invalid(format_args!("{what} of {} is above the limit of {}", Bytes(bytes), Bytes(limit)))),
            false => Ok(()),
        }
    }

    fn check(&self) -> Result<(), Error> {
        let counts = [Id::Target, Id::Limit, Id::AggregateLimit, Id::OpenCursors, Id::AreaSize];
        if let Some(id) = counts.into_iter().find(|&id| self.amount(id) == Some(0)) {
            return Err(invalid(format_args!("{} cannot be 0; give more, or leave it out", id.name())));
        }
        let is_foreign = |&id: &Id| !self.is_process && self.amount(id).is_some();
        if let Some(name) = [Id::Background, Id::HugePages, Id::LockMemory, Id::OverflowQuota]
            .into_iter()
            .find(is_foreign)
            .map(Id::name)
        {
            return Err(invalid(format_args!("{name} is the process's parameter; set it on `granule::instance()`")));
        }
        if self.has_targets() && self.tuning() == Tuning::Automatic {
            return Err(invalid("tuning = automatic has one target: remove it, or remove sga_target and pga_target"));
        }
        self.manual_areas().check()?;
        self.pga().check()?;
        self.check_storage()?;
        self.check_sums()
    }

    fn check_storage(&self) -> Result<(), Error> {
        let block = self.block_size();
        let Some((standard, _)) = SIZES.iter().find(|(_, role)| *role == Role::BlockCache(block)) else {
            return Err(invalid(format_args!("block_size cannot be {block} bytes; write 2K, 4K, 8K, 16K or 32K")));
        };
        if self.part(*standard).is_some() {
            let name = standard.name();
            return Err(invalid(format_args!("{name} is for the standard block size; set buffer_cache_size instead")));
        }
        match self.part(Id::RedoBuffer).filter(|bytes| !(4 * KIB..=GIB).contains(bytes)) {
            Some(bytes) => {
                Err(invalid(format_args!("redo_buffer_size cannot be {}; give 4 KiB to 1 GiB", Bytes(bytes))))
            }
            None => Ok(()),
        }
    }

    fn check_sums(&self) -> Result<(), Error> {
        let part = |id| Some((id, self.part(id)?));
        let sizes: Vec<_> = self.sizes().map(|(id, _, bytes)| (id, bytes)).collect();
        let sga = part(Id::SgaTarget).map_or(sizes.clone(), |target| vec![target]);
        let both = sga.iter().copied().chain(part(Id::PgaTarget)).collect();
        for (parts, bound) in [(sizes, Id::SgaTarget), (sga, Id::SgaMax), (both, Id::Target)] {
            let sum = parts.iter().map(|(_, bytes)| *bytes).fold(0, usize::saturating_add);
            if let Some(most) = self.part(bound).filter(|&most| sum > most) {
                let parts: Vec<_> =
                    parts.iter().map(|(id, bytes)| format!("{} = {}", id.name(), Bytes(*bytes))).collect();
                let (parts, name, most) = (parts.join(" + "), bound.name(), Bytes(most));
                return Err(invalid(format_args!("{parts} is more than {name} = {most}; raise that, or ask for less")));
            }
        }
        Ok(())
    }
}
