//! The bytes of a redo file, version 1. Numbers are little-endian.
//!
//! ```text
//! file   = header, then entries and marks
//! header = "GRNLREDO"  version: u32  first sequence number: u64  salt: u64  CRC-32 of all that: u32
//! entry  = length: u32  check of the length: u32  CRC-32 of the bytes: u32  bytes
//! mark   = 0xFFFF_FFFF  sequence number: u64  CRC-32 of the salt and that number: u32
//! ```
//!
//! The ring holds entries in this form too. An entry does not store its sequence number, but the
//! check of its length depends on it, so an entry is valid in one place only.
//!
//! A mark is written after a sync has returned, and says that the entries up to its number are
//! durable. It is what tells damage from a torn tail: unsynced writes reach the disk in any order,
//! so valid entries after a bad one prove nothing, but a mark that covers the bad one does. The salt
//! keeps an entry's bytes, or those of an older file, from passing for a mark.

use crate::units::GIB;

pub(super) const VERSION: u32 = 1;
pub(super) const HEADER: usize = 32;
pub(super) const FRAME: usize = 12;
pub(super) const MARK: usize = 16;
pub(super) const MAGIC: &[u8; 8] = b"GRNLREDO";
pub(super) const MARK_TAG: [u8; 4] = [0xff; 4];
/// The longest entry.
pub(super) const ENTRY_MAX: usize = GIB;
/// No log gets this far, so sums of sequence numbers cannot overflow.
pub(super) const SEQUENCE_MAX: u64 = 1 << 63;

#[inline]
pub(super) fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().expect("the range has N bytes")
}

pub(super) fn file_name(first: u64) -> String {
    format!("{first:020}.redo")
}

/// The first sequence number of each redo file among `names`, in order.
pub(super) fn files_among(names: &[String]) -> Vec<u64> {
    let first = |name: &String| name.strip_suffix(".redo")?.parse().ok().filter(|&first| file_name(first) == *name);
    let mut files: Vec<u64> = names.iter().filter_map(first).filter(|n| (1..SEQUENCE_MAX).contains(n)).collect();
    files.sort_unstable();
    files
}

#[derive(Clone, Copy)]
pub(super) struct FileHeader {
    pub(super) first: u64,
    pub(super) salt: u64,
}

impl FileHeader {
    pub(super) fn encode(self) -> [u8; HEADER] {
        let fields = [&MAGIC[..], &VERSION.to_le_bytes(), &self.first.to_le_bytes(), &self.salt.to_le_bytes()].concat();
        field(&[&fields[..], &crc32fast::hash(&fields).to_le_bytes()].concat(), 0)
    }

    pub(super) fn decode(bytes: &[u8; HEADER]) -> Option<Self> {
        let header = Self { first: u64::from_le_bytes(field(bytes, 12)), salt: u64::from_le_bytes(field(bytes, 20)) };
        (header.encode() == *bytes && (1..SEQUENCE_MAX).contains(&header.first)).then_some(header)
    }

    pub(super) fn mark(self, durable: u64) -> [u8; MARK] {
        let mut bytes = [0; MARK];
        let sum = crc32fast::hash([self.salt.to_le_bytes(), durable.to_le_bytes()].as_flattened());
        bytes[..4].copy_from_slice(&MARK_TAG);
        bytes[4..12].copy_from_slice(&durable.to_le_bytes());
        bytes[12..].copy_from_slice(&sum.to_le_bytes());
        bytes
    }

    /// The number in the mark that `bytes` start with, if they do.
    pub(super) fn read_mark(self, bytes: &[u8]) -> Option<u64> {
        let bytes = bytes.get(..MARK).filter(|bytes| bytes.starts_with(&MARK_TAG))?;
        Some(u64::from_le_bytes(field(bytes, 4))).filter(|&durable| self.mark(durable) == bytes)
    }
}

/// What stands before an entry's bytes.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub(super) len: u32,
    pub(super) sum: u32,
}

impl Frame {
    /// The entry must be no longer than [`ENTRY_MAX`].
    #[inline]
    pub(super) fn of(entry: &[u8]) -> Self {
        Self { len: entry.len() as u32, sum: crc32fast::hash(entry) }
    }

    #[inline]
    pub(super) fn encode(self, sequence: u64) -> [u8; FRAME] {
        // For one place, each length has its own check, and zeros are never a frame.
        let place = (sequence.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 | 1;
        let check = self.len.wrapping_mul(0x85eb_ca6b) ^ place;
        field([self.len, check, self.sum].map(u32::to_le_bytes).as_flattened(), 0)
    }

    pub(super) fn decode(bytes: &[u8], sequence: u64) -> Option<Self> {
        let bytes = bytes.get(..FRAME)?;
        let frame = Self { len: u32::from_le_bytes(field(bytes, 0)), sum: u32::from_le_bytes(field(bytes, 8)) };
        (frame.len as usize <= ENTRY_MAX && frame.encode(sequence) == bytes).then_some(frame)
    }
}
