//! Temp space: one unlinked file for each folder, cut into extents that all areas share.

mod file;
mod segment;
mod stripe;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub(super) use segment::{Segment, Spiller};

use self::file::TempFile;
use self::stripe::Stripe;
use super::stats::{TempFolderStats, TempStats};
use crate::error::{Error, ErrorKind};
use crate::heap::bookkeeping;
use crate::os::Origin;
use crate::sync::Lock;
use crate::units::{Bytes, KIB, MIB};

/// What one bit of a file's bitmap stands for.
const UNIT: u64 = 64 << 10;
const EXTENT_MAX: usize = 64 * MIB;

static_assertions::const_assert!(EXTENT_MAX as u64 <= stripe::GROUP as u64 * UNIT);

pub(super) fn check_extent(bytes: usize) -> Result<(), Error> {
    if bytes == 0 || bytes > EXTENT_MAX || !bytes.is_multiple_of(UNIT as usize) {
        let message = format_args!("a temp extent cannot be {}; give a multiple of 64 KiB up to 64 MiB", Bytes(bytes));
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(())
}

/// The temp space that an area, a session or an instance holds.
#[derive(Debug, Default)]
pub(crate) struct TempUsage {
    used: AtomicU64,
    peak: AtomicU64,
}

impl TempUsage {
    pub(crate) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(crate) fn peak(&self) -> u64 {
        self.peak.load(Relaxed)
    }

    fn change(&self, bytes: i64) {
        let used = self.used.fetch_add(bytes as u64, Relaxed).wrapping_add_signed(bytes);
        self.peak.fetch_max(used, Relaxed);
    }
}

/// Units of one file, which are their holder's alone until [`Temp::release`].
struct Extent {
    file: Arc<TempFile>,
    units: Range<usize>,
}

impl Extent {
    fn bytes(&self) -> u64 {
        self.units.len() as u64 * UNIT
    }
}

/// An instance's temp space. Reads and writes take no lock.
pub(super) struct Temp {
    space: Lock<Space>,
    usage: TempUsage,
    written: AtomicU64,
    origin: Origin,
}

struct Space {
    stripes: Vec<Stripe>,
    /// The stripe that gave the last extent.
    turn: usize,
    quota: Option<u64>,
    uniform: Option<usize>,
}

impl Temp {
    pub(super) fn new() -> Self {
        let space = Lock::new(Space { stripes: Vec::new(), turn: 0, quota: None, uniform: None });
        Self { space, usage: TempUsage::default(), written: AtomicU64::new(0), origin: Origin::here() }
    }

    fn with_space<R>(&self, work: impl FnOnce(&mut Space) -> R) -> R {
        bookkeeping(|| work(&mut self.space.lock()))
    }

    pub(super) fn configure(&self, folders: &[PathBuf], quota: Option<u64>, uniform: Option<usize>) {
        self.with_space(|space| {
            (space.quota, space.uniform) = (quota, uniform);
            space.set_folders(folders);
            if space.size() > quota.unwrap_or(u64::MAX) {
                space.stripes.iter_mut().for_each(Stripe::shrink);
            }
        });
    }

    /// An extent for a segment that has `len` bytes. Near the quota it may be smaller than usual.
    fn allocate(&self, len: u64) -> Result<Extent, Error> {
        self.with_space(|space| {
            space.prepare();
            let growing = match len >> 20 {
                0 => 64 * KIB,
                1..64 => MIB,
                64..1024 => 8 * MIB,
                _ => EXTENT_MAX,
            };
            space.allocate(space.uniform.unwrap_or(growing) / UNIT as usize)
        })
    }

    fn release(&self, extent: Extent) {
        self.with_space(|space| {
            if let Some(stripe) = space.stripe_of(&extent.file) {
                stripe.give(extent.units);
                if stripe.failed {
                    stripe.shrink();
                    stripe.failed = stripe.used != 0;
                }
            }
            space.stripes.retain(|stripe| !stripe.retired || stripe.used != 0);
        });
    }

    fn note_failure(&self, file: &Arc<TempFile>) {
        self.with_space(|space| space.stripe_of(file).map(|stripe| stripe.failed = true));
    }

    pub(super) fn trim(&self) {
        // In a forked child, a thread that is not there may hold the lock.
        if self.origin.is_parent() && self.space.try_lock().is_none() {
            return;
        }
        self.with_space(|space| {
            space.stripes.iter_mut().for_each(Stripe::shrink);
            space.stripes.iter().for_each(Stripe::punch_gaps);
        });
    }

    pub(super) fn stats(&self) -> TempStats {
        let (quota, mut folders): (_, Vec<_>) = self.with_space(|space| {
            space.prepare();
            let row = |stripe: &Stripe| {
                let (used, size) = (stripe.used as u64 * UNIT, stripe.len as u64 * UNIT);
                TempFolderStats { path: stripe.folder.clone(), used, size, in_memory: false }
            };
            (space.quota, space.stripes.iter().map(row).collect())
        });
        folders.iter_mut().for_each(|folder| folder.in_memory = file::is_in_memory(&folder.path));
        let used = folders.iter().map(|folder| folder.used).sum();
        TempStats { used, peak: self.usage.peak().max(used), quota, spilled: self.written.load(Relaxed), folders }
    }
}

impl Space {
    /// With no folders, [`Space::prepare`] adds the system's.
    fn set_folders(&mut self, folders: &[PathBuf]) {
        self.stripes.iter_mut().for_each(|stripe| stripe.retired = true);
        for folder in folders {
            match self.stripes.iter_mut().find(|stripe| stripe.folder == *folder) {
                Some(stripe) => stripe.retired = false,
                None => self.stripes.push(Stripe::new(folder.clone())),
            }
        }
        self.stripes.retain(|stripe| !stripe.retired || stripe.used != 0);
    }

    /// Makes sure that there is a folder, and that a forked child starts files of its own.
    fn prepare(&mut self) {
        for stripe in &mut self.stripes {
            if stripe.file.as_ref().is_some_and(|file| file.is_inherited()) {
                stripe.retired = std::mem::replace(stripe, Stripe::new(stripe.folder.clone())).retired;
            }
        }
        if self.stripes.iter().all(|stripe| stripe.retired) {
            self.set_folders(&[std::env::temp_dir()]);
        }
    }

    fn size(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.len as u64 * UNIT).sum()
    }

    fn stripe_of(&mut self, file: &Arc<TempFile>) -> Option<&mut Stripe> {
        self.stripes.iter_mut().find(|stripe| stripe.file.as_ref().is_some_and(|own| Arc::ptr_eq(own, file)))
    }

    fn allocate(&mut self, wanted: usize) -> Result<Extent, Error> {
        let quota = self.quota.unwrap_or(u64::MAX);
        let growth = usize::try_from(quota.saturating_sub(self.size()) / UNIT).unwrap_or(usize::MAX);
        let (turn, count) = (self.turn, self.stripes.len());
        let sizes = std::iter::successors(Some(wanted), |&units| (units > 1).then_some(units / 2));
        for (units, index) in sizes.flat_map(|units| (1..=count).map(move |step| (units, (turn + step) % count))) {
            let stripe = &mut self.stripes[index];
            if let Some(units) = stripe.find(units, growth).filter(|_| !stripe.retired) {
                let file = match &stripe.file {
                    Some(file) => file.clone(),
                    None => stripe.file.insert(Arc::new(TempFile::create(&stripe.folder)?)).clone(),
                };
                stripe.take(units.clone());
                self.turn = index;
                return Ok(Extent { file, units });
            }
        }
        let quota = Bytes(usize::try_from(quota).unwrap_or(usize::MAX));
        let message =
            format_args!("temp space has reached its quota of {quota}; raise it, or give work areas more memory");
        Err(Error::new(ErrorKind::LimitExceeded, message))
    }
}
