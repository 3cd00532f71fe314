//! Pools, block sizes, and giving memory back.

use granule::storage::BufferPool;
use granule::{Config, ErrorKind, Instance, KIB, MIB};

use crate::{Disk, misses, open, with_buffers};

#[test]
fn keep_and_recycle_are_pools_of_their_own() {
    let memory = with_buffers(4 * MIB);
    let file = |pool| memory.buffer_cache().file("file", Disk::default()).pool(pool).open();
    assert!(file(BufferPool::Keep).unwrap_err().to_string().contains("keep_cache_size"));
    memory.configure(Config::new().keep_cache_size(4 * MIB).recycle_cache_size(4 * MIB)).unwrap();
    let [kept, recycled, usual] =
        [BufferPool::Keep, BufferPool::Recycle, BufferPool::Default].map(|pool| file(pool).unwrap());
    assert_eq!(misses(&kept, 0..400) + misses(&usual, 0..400), 800);
    misses(&recycled, (0..3000).flat_map(|block| [block; 3]));
    assert_eq!(misses(&usual, 0..400), 0);
    misses(&usual, (0..3000).flat_map(|block| [block; 3]));
    assert_eq!((misses(&kept, 0..400), memory.report().buffers.len()), (0, 3));
}

#[test]
fn another_block_size_needs_a_cache_and_the_standard_one_may_not_have_one() {
    let memory = Instance::new(Config::new().block_size(4 * KIB)).unwrap();
    let file = |size| memory.buffer_cache().file("file", Disk::default()).block_size(size).open();
    assert!(file(32 * KIB).unwrap_err().to_string().contains("cache_32k_size") && file(3000).is_err());
    assert!(memory.configure("cache_4k_size = 4M".parse().unwrap()).is_err());
    memory.configure("cache_32k_size = 4M".parse().unwrap()).unwrap();
    assert_eq!(file(32 * KIB).unwrap().read(0).unwrap().len(), 32 * KIB);

    let (_, standard) = open(&memory);
    assert_eq!(standard.read(0).unwrap().len(), 4 * KIB);
    assert_eq!(memory.configure(Config::new().block_size(2 * KIB)).unwrap_err().kind(), ErrorKind::InvalidState);
    drop(standard);
    memory.configure(Config::new().block_size(2 * KIB)).unwrap();
    assert_eq!(open(&memory).1.block_size(), 2 * KIB);
}

#[test]
fn a_shrink_writes_dirty_blocks_first_and_shows_what_pins_hold_back() {
    let memory = with_buffers(16 * MIB);
    let (_, file) = open(&memory);
    (0..1900).for_each(|number| file.create(number).unwrap().fill(number as u8));
    let pins: Vec<_> = (0..1000).map(|number| file.read(number).unwrap()).collect();
    memory.configure(Config::new().buffer_cache_size(4 * MIB)).unwrap();
    let pending = || memory.report().components.iter().map(|one| one.pending).sum::<usize>();
    assert!((3 * MIB..5 * MIB).contains(&pending()), "{}", memory.report());
    drop(pins);
    assert!((0..1900).all(|number| file.read(number).unwrap()[8191] == number as u8));
    assert!(memory.buffer_cache().used() <= 4 * MIB && pending() == 0, "{}", memory.report());
}

#[cfg(target_os = "linux")]
#[test]
fn the_cache_fills_the_target_and_gives_way_to_a_plain_vector() {
    use granule::storage::FileStore;

    use crate::common::{assert_at_most, folder::Folder, isolated, kernel::Baseline};

    isolated(|| {
        let (baseline, memory, folder) = (Baseline::now(), granule::instance(), Folder::new("pressure"));
        memory.set_target(64 * MIB).unwrap();
        let file = memory.buffer_cache().file("file", FileStore::open(folder.0.join("file")).unwrap()).open().unwrap();
        (0..9000).for_each(|number| file.create(number).unwrap().fill(number as u8));
        assert!(memory.buffer_cache().used() > 52 * MIB);
        let _vector = std::hint::black_box(vec![1u8; 48 * MIB]);
        assert_at_most(baseline.peak(), 64 * MIB / 10 * 11, "buffers and a vector");
        assert!((0..9000).all(|number| file.read(number).unwrap()[8191] == number as u8));
    });
}
