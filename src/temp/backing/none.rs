//! The back end of systems on which no file stands behind memory. Each item stands for the one of that name in `linux`.

use std::ops::Range;
use std::ptr::NonNull;

use super::unfit::Unfit;

pub(crate) enum NoBackingFile {}

impl NoBackingFile {
    pub(crate) fn create(_: &[u8]) -> Result<Self, Unfit> {
        Err(Unfit::Unsupported)
    }

    pub(crate) fn reserve(&self, _: Range<u64>) -> Result<(), Unfit> {
        match *self {}
    }

    pub(crate) fn punch(&self, _: Range<u64>) -> Result<(), Unfit> {
        match *self {}
    }

    pub(crate) fn start_writing(&self) {}

    pub(crate) unsafe fn share(&self, _: NonNull<u8>, _: usize, _: u64) -> Result<(), Unfit> {
        match *self {}
    }

    pub(crate) unsafe fn make_private(&self, _: NonNull<u8>, _: usize, _: u64) -> bool {
        match *self {}
    }

    pub(crate) unsafe fn forbid(_: NonNull<u8>, _: usize) {}

    pub(crate) unsafe fn drop_pages(&self, _: NonNull<u8>, _: usize) {}
}
