//! The redo buffer: appends and commits.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Mutex;

use granule::storage::{FileSink, RedoBuffer};

use crate::on_threads;

const ENTRY: [u8; 100] = [7; 100];

fn open(folder: &Path) -> RedoBuffer {
    let _ = fs::remove_dir_all(folder.join("redo"));
    granule::instance().redo_buffer("redo", FileSink::open(folder.join("redo")).unwrap()).open().unwrap()
}

/// Both write the same number of bytes to a file, and compute the checksum outside any lock.
pub fn appends(folder: &Path) {
    const APPENDS: usize = 200_000;
    for threads in [1, 2] {
        let mut ours = || {
            let redo = open(folder);
            on_threads(threads, |_| (0..APPENDS).for_each(|_| _ = redo.append(black_box(&ENTRY)).unwrap()))
        };
        let mut locked = || {
            let _ = fs::remove_file(folder.join("plain"));
            let log = Mutex::new(BufWriter::new(File::create(folder.join("plain")).unwrap()));
            let append = |entry: &[u8]| {
                let frame = [entry.len() as u32, !(entry.len() as u32), crc32fast::hash(entry)].map(u32::to_le_bytes);
                let mut log = log.lock().unwrap();
                log.write_all(frame.as_flattened()).and_then(|()| log.write_all(entry)).unwrap();
            };
            on_threads(threads, |_| (0..APPENDS).for_each(|_| append(black_box(&ENTRY))))
        };
        let [ours, locked] =
            measure::interleaved(15, [&mut ours, &mut locked]).map(|time| time * 1e9 / (threads * APPENDS) as f64);
        println!(
            "appends on {threads} threads: {ours:.0} ns, Mutex<BufWriter> {locked:.0} ns, {:.2} times as fast",
            locked / ours
        );
    }
}

pub fn commits(folder: &Path) {
    let redo = open(folder);
    on_threads(16, |_| (0..1000).for_each(|_| redo.commit(redo.append(&ENTRY).unwrap()).unwrap()));
    println!("commits from 16 threads: {:.1} for each sync", 16_000.0 / redo.stats().syncs as f64);
}
