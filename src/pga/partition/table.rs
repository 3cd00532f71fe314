//! An index of a level's rows in memory, in which the rows of a key are adjacent and in their order.

use super::level::Level;
use super::place::{RowPlace, index_cost};
use crate::error::Error;
use crate::pga::area::{AreaVec, Operator, WorkArea};
use crate::pga::record;

impl RowPlace {
    /// The row's key and value.
    #[inline]
    pub(super) fn row(self, level: &Level) -> (&[u8], &[u8]) {
        let chunk = level.parts[usize::from(self.part)].chunk(self.chunk as usize);
        let (record, key_len) = record::frame_at(chunk, self.offset.into());
        chunk[record].split_at(key_len)
    }
}

pub(super) struct RowIndex {
    pub(super) places: AreaVec<RowPlace>,
    /// For each of as many equal ranges of hashes, its first place.
    directory: AreaVec<u32>,
}

fn range_of(hash: u32, ranges: usize) -> usize {
    ((u64::from(hash) * ranges as u64) >> 32) as usize
}

impl RowIndex {
    pub(super) fn none(area: &WorkArea) -> Self {
        Self { places: area.no_buffer(), directory: area.no_buffer() }
    }

    pub(super) fn new(area: &WorkArea, level: &Level) -> Result<Self, Error> {
        let ranges = level.rows.div_ceil(2);
        let (mut places, mut directory) = (area.buffer(level.rows)?, area.buffer(ranges)?);
        for (part, rows) in (0..).zip(&level.parts) {
            for (chunk, bytes) in (0..rows.chunk_count()).map(|chunk| (chunk as u32, rows.chunk(chunk))) {
                let mut offset = 0;
                while let Some((record, key_len)) = record::parse(bytes, offset) {
                    let hash = level.hash(&bytes[record.start..][..key_len]) as u32;
                    places.push(RowPlace { hash, chunk, offset: offset as u16, part });
                    offset = record.end;
                }
            }
        }
        places.sort_unstable();
        let key = |place: &RowPlace| place.row(level).0;
        for alike in places.chunk_by_mut(|one: &RowPlace, next| one.hash == next.hash) {
            if alike[1..].iter().any(|place| key(place) != key(&alike[0])) {
                alike.sort_unstable_by_key(|place| (key(place), *place));
            }
        }
        for (index, place) in (0..).zip(&places) {
            directory.resize(directory.len().max(range_of(place.hash, ranges) + 1), index);
        }
        directory.resize(ranges, places.len() as u32);
        Ok(Self { places, directory })
    }

    /// The values of a key.
    #[inline]
    pub(super) fn values<'a>(&'a self, level: &'a Level, hash: u64, key: &[u8]) -> impl Iterator<Item = &'a [u8]> {
        let (hash, range) = (hash as u32, range_of(hash as u32, self.directory.len()));
        let start = |range: usize| self.directory.get(range).map_or(self.places.len(), |&start| start as usize);
        // The range may be long, if it has a frequent key.
        let places = &self.places[start(range)..start(range + 1)];
        let alike = places[places.partition_point(|place| place.hash < hash)..].iter();
        let rows = alike.take_while(move |place| place.hash == hash).map(|place| place.row(level));
        rows.filter(move |row| row.0 == key).map(|row| row.1)
    }
}

impl Level {
    /// Ends the rows, and indexes those in memory. More parts spill if the index needs their room.
    pub(super) fn index(&mut self, area: &Operator) -> Result<RowIndex, Error> {
        let table = loop {
            let fits = self.rows == 0 || u32::try_from(self.rows).is_ok() && area.fits(index_cost(self.rows));
            match (fits.then(|| RowIndex::new(area, self)), self.largest()) {
                (Some(Ok(table)), _) => break table,
                (Some(Err(error)), None) => return Err(error),
                (_, largest) => largest.map_or(Ok(()), |index| self.spill(area, index))?,
            }
        };
        for part in self.parts.iter_mut().filter(|part| part.spilled && part.ended.is_none()) {
            part.ended = Some(part.writer.finish()?);
        }
        Ok(table)
    }
}
