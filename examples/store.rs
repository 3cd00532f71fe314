//! A small durable store of numbered records, on the buffer cache and the redo buffer.
//!
//! ```text
//! cargo run --release --features storage --example store DIR
//! put 7 some text      prints `ok` once it is committed
//! get 7                prints the text, or an empty line
//! ```
//!
//! A redo entry holds a whole record, so replaying it is right however often it is done, and mends a
//! block whose write was torn: all that differs between the block's two versions is in the log.

use std::error::Error;
use std::io::{self, BufRead, Write};
use std::path::Path;
use std::process::ExitCode;

use granule::Granule;
use granule::storage::{BlockFile, FileSink, FileStore, RedoBuffer, RedoReader};

#[global_allocator]
static ALLOC: Granule = Granule::new();

const RECORDS: usize = 1_000_000;
const TEXT_MAX: usize = 100;
/// A record is a byte of length and the text.
const SLOT: usize = 1 + TEXT_MAX;
const BLOCK: usize = 8192;
const PER_BLOCK: usize = BLOCK / SLOT;
const CHECKPOINT_EVERY: u64 = 1000;

struct Store {
    records: BlockFile,
    redo: RedoBuffer,
}

/// The block and the offset of a record.
fn locate(number: usize) -> (u64, usize) {
    ((number / PER_BLOCK) as u64, number % PER_BLOCK * SLOT)
}

fn overwrite(slot: &mut [u8], text: &[u8]) {
    slot[0] = text.len() as u8;
    slot[1..=text.len()].copy_from_slice(text);
}

impl Store {
    fn open(folder: &Path) -> Result<Self, Box<dyn Error>> {
        let (memory, sink) = (granule::instance(), FileSink::open(folder.join("redo"))?.file_size(1 << 16));
        let (redo, file) = (memory.redo_buffer("store", sink).open()?, FileStore::open(folder.join("records"))?);
        file.grow((RECORDS.div_ceil(PER_BLOCK) * BLOCK) as u64)?;
        let records = memory.buffer_cache().file("records", file).block_size(BLOCK).redo(&redo).open()?;

        let mut log = RedoReader::open(folder.join("redo"))?;
        while let Some(entry) = log.next_entry()? {
            let record =
                entry.bytes.split_first_chunk().map(|(number, text)| (u32::from_le_bytes(*number) as usize, text));
            let record = record.filter(|(number, text)| *number < RECORDS && text.len() <= TEXT_MAX);
            let (number, text) = record.ok_or("the log is some other program's")?;
            let (block, offset) = locate(number);
            overwrite(&mut records.write(block)?[offset..], text);
        }
        let store = Self { records, redo };
        store.checkpoint()?;
        Ok(store)
    }

    fn checkpoint(&self) -> Result<(), granule::Error> {
        let needless = self.redo.last();
        self.records.checkpoint()?;
        self.redo.discard(needless)
    }

    fn put(&self, number: usize, text: &[u8]) -> Result<(), granule::Error> {
        let (block, offset) = locate(number);
        let mut block = self.records.write(block)?;
        let sequence = self.redo.append(&[&(number as u32).to_le_bytes(), text].concat())?;
        overwrite(&mut block[offset..], text);
        drop(block);
        self.redo.commit(sequence)?;
        if sequence.is_multiple_of(CHECKPOINT_EVERY) { self.checkpoint() } else { Ok(()) }
    }

    fn get(&self, number: usize) -> Result<Vec<u8>, granule::Error> {
        let (block, offset) = locate(number);
        let slot = &self.records.read(block)?[offset..offset + SLOT];
        Ok(slot[1..].iter().take(slot[0].into()).copied().collect())
    }

    /// The reply to a line. Only a failure of the store is an `Err`.
    fn answer(&self, line: &[u8]) -> Result<Vec<u8>, granule::Error> {
        let mut words = line.splitn(3, |&byte| byte == b' ');
        let (verb, number) = (words.next(), words.next().and_then(|word| str::from_utf8(word).ok()?.parse().ok()));
        match (verb, number.filter(|&number| number < RECORDS), words.next().unwrap_or_default()) {
            (Some(b"put"), Some(number), text) if text.len() <= TEXT_MAX => {
                self.put(number, text).map(|()| b"ok".into())
            }
            (Some(b"get"), Some(number), []) => self.get(number),
            _ => {
                Ok(format!("error: write `put N TEXT` or `get N`, with N below {RECORDS} and {TEXT_MAX} bytes at most")
                    .into())
            }
        }
    }
}

/// Answers the lines of standard input.
pub fn serve(folder: &Path) -> Result<(), Box<dyn Error>> {
    let (store, mut output) = (Store::open(folder)?, io::stdout().lock());
    for line in io::stdin().lock().split(b'\n') {
        let line = line?;
        let mut reply = store.answer(line.strip_suffix(b"\r").unwrap_or(&line))?;
        reply.push(b'\n');
        output.write_all(&reply)?;
        output.flush()?;
    }
    Ok(store.checkpoint()?)
}

fn main() -> ExitCode {
    let Some(folder) = std::env::args_os().nth(1) else {
        eprintln!("usage: store DIR");
        return ExitCode::from(2);
    };
    serve(folder.as_ref())
        .inspect_err(|error| eprintln!("store: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
