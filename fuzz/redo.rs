//! Any bytes give consecutive entries that are in them, and then an end or damage.
#![no_main]

use granule::ErrorKind;
use granule::storage::RedoReader;

/// A valid start, since no fuzzer guesses a header's checksum.
const SAMPLE: &[u8] = include_bytes!("../tests/storage/samples/version-1.redo");

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&kept, rest)) = input.split_first() else { return };
    let bytes = [&SAMPLE[..SAMPLE.len().min(kept.into())], rest].concat();
    let (mut reader, mut last, mut total) = (RedoReader::new(&bytes[..]), None, 0);
    loop {
        match reader.next_entry() {
            Ok(Some(entry)) => {
                assert!(last.replace(entry.sequence).is_none_or(|last| last + 1 == entry.sequence));
                total += 12 + entry.bytes.len();
            }
            Ok(None) => return assert!(total + reader.torn_bytes() as usize <= bytes.len()),
            Err(error) => return assert_eq!(error.kind(), ErrorKind::Corrupt),
        }
    }
});
