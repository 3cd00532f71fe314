//! One unnamed file for each folder, cut into extents.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::file::TempFile;
use super::stripe;
use super::stripe::{Stripe, UNIT};
use crate::error::{Error, ErrorKind};
use crate::os;
use crate::units::{Bytes, GIB, KIB, MIB};

const EXTENT_MAX: usize = 64 * MIB;
/// The units that one step of giving back frees at most, so that it holds nobody up for long.
const STEP: usize = 8 * MIB / UNIT as usize;
/// Extents grow with what they are added to: each pair is a length, and the size of an extent under that length.
const GROWING: [(usize, usize); 3] = [(MIB, 64 * KIB), (64 * MIB, MIB), (GIB, 8 * MIB)];

static_assertions::const_assert!(EXTENT_MAX as u64 <= stripe::GROUP as u64 * UNIT);

pub(crate) fn check_extent(bytes: usize) -> Result<(), Error> {
    if bytes == 0 || bytes > EXTENT_MAX || !bytes.is_multiple_of(UNIT as usize) {
        let message = format_args!("a temp extent cannot be {}; give a multiple of 64 KiB up to 64 MiB", Bytes(bytes));
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(())
}

/// Units of one file, which are their holder's alone until [`TempSpace::release`].
pub(crate) struct TempExtent {
    pub(crate) file: Arc<TempFile>,
    pub(crate) units: Range<usize>,
}

impl TempExtent {
    pub(crate) fn bytes(&self) -> u64 {
        self.units.len() as u64 * UNIT
    }
}

/// The files and which parts of them are in use. It allocates as it changes, and its user provides the lock.
#[derive(Default)]
pub(crate) struct TempSpace {
    stripes: Vec<Stripe>,
    /// The stripe that gave the last extent.
    turn: usize,
    quota: Option<u64>,
    uniform: Option<usize>,
    has_warned: bool,
}

impl TempSpace {
    /// `uniform` is the size of every extent, if they are not to grow.
    pub(crate) fn configure(&mut self, folders: &[PathBuf], quota: Option<u64>, uniform: Option<usize>) {
        (self.quota, self.uniform) = (quota, uniform);
        self.set_folders(folders);
        if self.size() > quota.unwrap_or(u64::MAX) {
            self.stripes.iter_mut().for_each(Stripe::shrink);
        }
    }

    pub(crate) fn quota(&self) -> Option<u64> {
        self.quota
    }

    /// An extent to add to `len` bytes. Near the quota it may be smaller than usual. It is in none of the files in `avoid`.
    pub(crate) fn allocate(&mut self, len: u64, avoid: &[Arc<TempFile>]) -> Result<TempExtent, Error> {
        self.prepare();
        let growing = GROWING.iter().find(|(under, _)| len < *under as u64).map_or(EXTENT_MAX, |(_, size)| *size);
        self.find(self.uniform.unwrap_or(growing) / UNIT as usize, avoid)
    }

    pub(crate) fn release(&mut self, extent: TempExtent) {
        if let Some(stripe) = self.stripe_of(&extent.file) {
            stripe.give(extent.units);
            if stripe.failed {
                stripe.shrink();
                stripe.failed = stripe.used != 0;
            }
        }
        self.stripes.retain(|stripe| !stripe.retired || stripe.used != 0);
    }

    /// Notes that a write to one of the files has failed.
    pub(crate) fn note_failure(&mut self, file: &Arc<TempFile>, error: &Error) {
        if let Some(index) = self.stripes.iter().position(|stripe| stripe.has_file(file)) {
            self.stripes[index].failed = true;
            self.note_fault(index, error);
        }
    }

    /// With several folders the error may reach no caller, so the first of them goes to standard error.
    fn note_fault(&mut self, index: usize, error: &Error) {
        if self.stripes.len() > 1 && !std::mem::replace(&mut self.has_warned, true) {
            os::warn(format_args!("{error}; the other temp folders are tried"));
        }
        self.stripes[index].fault = Some((error.to_string(), Instant::now()));
    }

    /// The last error of each folder that has not been used since.
    pub(crate) fn faults(&self) -> impl Iterator<Item = &str> {
        self.stripes.iter().filter_map(|stripe| Some(&*stripe.fault.as_ref()?.0))
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.stripes.iter().all(|stripe| stripe.used == 0)
    }

    /// Gives the free parts of the files back to their file systems.
    pub(crate) fn trim(&mut self) {
        self.stripes.iter_mut().for_each(Stripe::shrink);
        while self.trim_a_little() {}
    }

    /// Takes one step of [`TempSpace::trim`], and returns whether there may be more to give back.
    pub(crate) fn trim_a_little(&mut self) -> bool {
        let punched = self.stripes.iter_mut().any(|stripe| stripe.punch_last(STEP));
        if !punched {
            self.stripes.iter_mut().for_each(Stripe::shrink);
        }
        punched
    }

    /// Each folder, with the bytes in use in its file and the bytes that the file has extended to.
    pub(crate) fn folders(&mut self) -> impl Iterator<Item = (&Path, u64, u64)> {
        self.prepare();
        self.stripes.iter().map(|stripe| (&*stripe.folder, stripe.used as u64 * UNIT, stripe.len as u64 * UNIT))
    }

    /// With no folders, [`TempSpace::prepare`] adds the system's.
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
        self.stripes.iter_mut().find(|stripe| stripe.has_file(file))
    }

    fn find(&mut self, wanted: usize, avoid: &[Arc<TempFile>]) -> Result<TempExtent, Error> {
        let quota = self.quota.unwrap_or(u64::MAX);
        let growth = usize::try_from(quota.saturating_sub(self.size()) / UNIT).unwrap_or(usize::MAX);
        let (turn, count) = (self.turn, self.stripes.len());
        let sizes = std::iter::successors(Some(wanted), |&units| (units > 1).then_some(units / 2));
        let places = sizes.flat_map(|units| (1..=count).map(move |step| (units, (turn + step) % count)));
        let (mut unusable, mut first_error) = (Vec::new(), None);
        for takes_resting in [false, true] {
            for (units, index) in places.clone() {
                let stripe = &mut self.stripes[index];
                let is_out =
                    stripe.retired || unusable.contains(&index) || avoid.iter().any(|file| stripe.has_file(file));
                if is_out || (stripe.is_resting() && !takes_resting) {
                    continue;
                }
                let Some(units) = stripe.find(units, growth) else { continue };
                match stripe.file.clone().map_or_else(|| TempFile::create(&stripe.folder).map(Arc::new), Ok) {
                    Ok(file) => {
                        (stripe.file, stripe.fault) = (Some(file.clone()), None);
                        stripe.take(units.clone());
                        self.turn = index;
                        return Ok(TempExtent { file, units });
                    }
                    Err(error) => {
                        self.note_fault(index, &error);
                        unusable.push(index);
                        first_error.get_or_insert(error);
                    }
                }
            }
        }
        if let Some(error) = first_error {
            return Err(error);
        }
        let quota = Bytes(usize::try_from(quota).unwrap_or(usize::MAX));
        let message =
            format_args!("temp space has reached its quota of {quota}; raise it, or give work areas more memory");
        Err(Error::new(ErrorKind::LimitExceeded, message))
    }
}
