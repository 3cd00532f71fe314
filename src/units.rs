//! Units of memory, and sizes as people read them.

use std::fmt;

/// 1,024 bytes.
pub const KIB: usize = 1 << 10;
/// 1,024 KiB.
pub const MIB: usize = 1 << 20;
/// 1,024 MiB.
pub const GIB: usize = 1 << 30;
/// The unit in which components are sized.
pub(crate) const GRANULE: usize = 4 * MIB;

/// Displays a count of bytes in the largest unit that fits, with one decimal where it needs it.
pub(crate) struct Bytes(pub(crate) usize);

impl fmt::Display for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
        let tenths = (self.0 as u128 * 10 + (1 << (10 * power) >> 1)) >> (10 * power);
        match tenths % 10 {
            0 => write!(out, "{} {unit}", tenths / 10),
            decimal => write!(out, "{}.{decimal} {unit}", tenths / 10),
        }
    }
}
