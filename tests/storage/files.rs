//! The files on disk: the samples of each format, torn tails and damage.

use std::fs;
use std::path::Path;

use granule::storage::{FileSink, FileStore, RedoReader};
use granule::{Error, ErrorKind, instance};

use crate::common::folder::Folder;

const NAME: &str = "00000000000000000001.redo";
/// Version 1: two commits of three entries, and then an entry that was never synced.
const SAMPLE: &[u8] = include_bytes!("samples/version-1.redo");
const ENTRIES: [&[u8]; 4] = [b"pear", b"", &[0xff; 40], b"not synced"];

fn read<R: std::io::Read>(mut reader: RedoReader<R>) -> Result<Vec<Vec<u8>>, Error> {
    std::iter::from_fn(|| reader.next_entry().map(|entry| entry.map(|entry| entry.bytes.to_vec())).transpose())
        .collect()
}

fn append(sink: FileSink, entries: impl IntoIterator<Item = impl AsRef<[u8]>>) -> granule::storage::RedoBuffer {
    let redo = instance().redo_buffer("redo", sink).open().unwrap();
    entries.into_iter().for_each(|entry| redo.commit(redo.append(entry.as_ref()).unwrap()).unwrap());
    redo
}

fn in_folder(folder: &Path) -> Result<Vec<Vec<u8>>, Error> {
    read(RedoReader::open(folder)?)
}

#[test]
fn a_log_that_is_cut_anywhere_ends_cleanly_and_goes_on() {
    let mut counts = Vec::new();
    for len in 32..=SAMPLE.len() {
        let (folder, entries) = (Folder::new("cut"), read(RedoReader::new(&SAMPLE[..len])).unwrap());
        assert_eq!(entries, ENTRIES[..entries.len()]);
        counts.push(entries.len());
        folder.file(NAME, &SAMPLE[..len]);
        drop(append(FileSink::open(&folder.0).unwrap(), [b"next"]));
        assert_eq!(in_folder(&folder.0).unwrap(), [entries, vec![b"next".to_vec()]].concat());
    }
    counts.dedup();
    assert_eq!(counts, [0, 1, 2, 3, 4]);
}

#[test]
fn damage_to_what_was_synced_is_reported() {
    let last_mark = SAMPLE.len() - (12 + ENTRIES[3].len()) - 16;
    for (at, bit) in (0..SAMPLE.len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
        let mut bytes = SAMPLE.to_vec();
        bytes[at] ^= 1 << bit;
        match read(RedoReader::new(&bytes[..])) {
            Ok(entries) => assert!(at >= last_mark && entries == ENTRIES[..3], "byte {at}"),
            Err(error) => assert!(at < last_mark && error.kind() == ErrorKind::Corrupt, "byte {at}: {error}"),
        }
    }
}

#[test]
fn a_length_in_the_file_allocates_nothing() {
    let (len, place) =
        (1u32 << 30, u32::from_le_bytes(*SAMPLE[36..].first_chunk().unwrap()) ^ 4u32.wrapping_mul(0x85eb_ca6b));
    let bytes =
        [&SAMPLE[..32], &len.to_le_bytes(), &(len.wrapping_mul(0x85eb_ca6b) ^ place).to_le_bytes(), &[0; 100]].concat();
    let session = instance().session("reader").open().unwrap();
    assert!(session.enter(|| read(RedoReader::new(&bytes[..])).unwrap().is_empty()) && session.peak() < granule::MIB);
}

#[test]
fn needless_files_are_dropped_and_a_missing_one_is_noticed() {
    let folder = Folder::new("discard");
    let redo = append(FileSink::open(&folder.0).unwrap().file_size(1000), (1..=100).map(|number| [number; 100]));
    assert!(FileSink::open(&folder.0).is_err(), "one sink at a time");
    redo.discard(60).unwrap();
    let left = in_folder(&folder.0).unwrap();
    assert!((50..=61).contains(&left[0][0]) && left.len() == 101 - left[0][0] as usize);

    let mut names: Vec<_> = fs::read_dir(&folder.0).unwrap().map(|entry| entry.unwrap().path()).collect();
    names.sort();
    fs::remove_file(&names[2]).unwrap();
    assert!(in_folder(&folder.0).unwrap_err().to_string().contains("is one missing?"));
}

#[test]
fn a_block_file_is_its_blocks_and_nothing_else() {
    let folder = Folder::new("blocks");
    let path = folder.file("blocks", [[1; 8192], [2; 8192]].as_flattened());
    let file = instance().buffer_cache().file("blocks", FileStore::open(&path).unwrap()).open().unwrap();
    assert!(file.read(1).unwrap()[..] == [2; 8192] && file.read(2).is_err() && FileStore::open(&path).is_err());
    file.create(3).unwrap().fill(4);
    drop(file);
    assert!(fs::read(path).unwrap() == [1, 2, 0, 4].map(|fill| [fill; 8192]).as_flattened());
}
