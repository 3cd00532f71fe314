//! Sizes that outlast a restart.

use std::fs;

use granule::report::ResizeReason;
use granule::{Config, MIB};

use crate::{Folder, Weighted, by_hand, component};

const SAMPLE: &[u8] = include_bytes!("samples/version-1.sizes");

fn config(file: &std::path::Path) -> Config {
    Config::new().target(64 * MIB).saved_sizes(file)
}

#[test]
fn a_restart_begins_where_it_left_off() {
    let folder = Folder::new("restart");
    let (file, first) = (folder.0.join("sizes"), by_hand(config(&folder.0.join("sizes"))));
    Weighted::open(&first, "a name\nof two lines").ask(20_000, 30 * MIB);
    first.save_sizes().unwrap();
    assert_eq!(fs::read_dir(&folder.0).unwrap().count(), 1);

    let pool = component(&by_hand(config(&file)), "shared pool");
    assert_eq!((pool.size, pool.last.unwrap().reason), (32 * MIB, ResizeReason::Restored));
    assert_eq!(component(&by_hand(config(&file).target(32 * MIB)), "shared pool").size, 16 * MIB);
    assert!(by_hand(Config::new()).save_sizes().unwrap_err().to_string().contains("saved_sizes"));
}

#[test]
fn version_1_opens() {
    let folder = Folder::new("sample");
    let memory = by_hand(config(&folder.file("sizes", SAMPLE)));
    assert_eq!(["shared pool", "work areas"].map(|name| component(&memory, name).size), [40 * MIB, 12 * MIB]);
}

#[test]
fn a_damaged_file_is_reported_and_the_start_is_from_defaults() {
    let folder = Folder::new("damaged");
    let flipped = |at: usize| [&SAMPLE[..at], &[SAMPLE[at] ^ 4], &SAMPLE[at + 1..]].concat();
    for bytes in [0, 14, 30, 50, SAMPLE.len() - 2].into_iter().flat_map(|at| [flipped(at), SAMPLE[..at].to_vec()]) {
        let memory = by_hand(config(&folder.file("sizes", bytes)));
        assert!(memory.report().warnings.iter().any(|warning| warning.contains("saved sizes are ignored")));
        assert_eq!(component(&memory, "shared pool").size, 0);
    }
}

#[test]
fn another_programs_file_is_not_replaced() {
    let folder = Folder::new("foreign");
    let file = folder.file("notes", "my notes");
    assert!(by_hand(config(&file)).save_sizes().is_err());
    assert_eq!(fs::read(file).unwrap(), b"my notes");
}
