//! An unnamed file that stands behind memory. The allocator calls this, so nothing here allocates.

#[cfg(all(target_os = "linux", not(granule_plain_os)))]
mod linux;
#[cfg(any(not(target_os = "linux"), granule_plain_os))]
mod none;
mod unfit;

#[cfg(all(target_os = "linux", not(granule_plain_os)))]
pub(crate) use linux::BackingFile;
#[cfg(any(not(target_os = "linux"), granule_plain_os))]
pub(crate) use none::NoBackingFile as BackingFile;
pub(crate) use unfit::Unfit;
