//! The file sink on a disk that fails at its Nth operation, and then forgets what was not synced.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex};

use super::{FileSink, Log, RedoReader};
use crate::budget::{Account, Kind, NO_LIMIT};
use crate::error::Error;
use crate::heap::Owner;
use crate::sga::io::folder::{Access, Folder, Medium};

/// The unit that reaches the disk whole. It is small, so that short entries tear.
const SECTOR: usize = 16;

#[derive(Clone, Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// The places that the next sync will write. A sync that fails forgets them, as Linux does.
    dirty: Vec<usize>,
}

#[derive(Clone, Default)]
struct DiskState {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// The operations that will succeed before one fails.
    fuse: Option<usize>,
    tosses: u64,
}

impl DiskState {
    fn step(&mut self) -> io::Result<()> {
        let blown = self.fuse == Some(0);
        self.fuse = self.fuse.and_then(|left| left.checked_sub(1));
        if blown { Err(io::Error::other("injected")) } else { Ok(()) }
    }

    fn toss(&mut self, sides: usize) -> usize {
        let mut hasher = DefaultHasher::new();
        self.tosses += 1;
        self.tosses.hash(&mut hasher);
        hasher.finish() as usize % sides
    }

    /// Each unsynced name and sector is kept or lost by itself. A file may grow by junk.
    fn after_power_loss(mut self, seed: u64) -> Self {
        self.tosses = seed << 32;
        let mut names = self.durable_names.clone();
        for name in self.names.clone().into_keys().chain(self.durable_names.clone().into_keys()) {
            match (self.toss(2), self.names.get(&name)) {
                (0, Some(&inode)) => drop(names.insert(name, inode)),
                (0, None) => drop(names.remove(&name)),
                _ => {}
            }
        }
        let inodes = std::mem::take(&mut self.inodes).into_iter().map(|Inode { cached, mut durable, dirty }| {
            let (least, most) = (cached.len().min(durable.len()), cached.len().max(durable.len()));
            let len = [least, most, most, least + self.toss(most - least + 1)][self.toss(4)];
            durable.resize(len, [0, 0xff, 0x5a][self.toss(3)]);
            let kept: Vec<bool> = (0..=most / SECTOR).map(|_| self.toss(4) != 0).collect();
            for at in dirty.into_iter().filter(|&at| at < len.min(cached.len()) && kept[at / SECTOR]) {
                durable[at] = cached[at];
            }
            Inode { cached: durable.clone(), durable, dirty: Vec::new() }
        });
        Self { inodes: inodes.collect(), durable_names: names.clone(), names, fuse: None, tosses: 0 }
    }
}

#[derive(Clone, Default)]
struct Disk(Arc<Mutex<DiskState>>);

impl Disk {
    fn operate<R>(&self, operation: impl FnOnce(&mut DiskState) -> R) -> io::Result<R> {
        let mut state = self.0.lock().unwrap();
        state.step().map(|()| operation(&mut state))
    }

    fn after_power_loss(&self, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(self.0.lock().unwrap().clone().after_power_loss(seed))))
    }
}

impl Folder for Disk {
    fn names(&self) -> io::Result<Vec<String>> {
        self.operate(|state| state.names.keys().cloned().collect())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn Medium>> {
        let inode = self.operate(|state| {
            if access == Access::Create {
                state.names.insert(name.into(), state.inodes.len());
                state.inodes.push(Inode::default());
            }
            state.names[name]
        })?;
        Ok(Box::new(Opened { disk: self.clone(), inode, at: 0 }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.operate(|state| {
            let inode = state.names.remove(from).unwrap();
            state.names.insert(to.into(), inode);
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.operate(|state| assert!(state.names.remove(name).is_some()))
    }

    fn sync(&self) -> io::Result<()> {
        self.operate(|state| state.durable_names = state.names.clone())
    }
}

struct Opened {
    disk: Disk,
    inode: usize,
    at: usize,
}

impl Read for Opened {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = self.disk.operate(|state| (&state.inodes[self.inode].cached[self.at..]).read(into))??;
        self.at += read;
        Ok(read)
    }
}

impl Write for Opened {
    /// It writes at most 50 bytes, so that a failure can come in the middle of an entry.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (start, len) = (self.at, bytes.len().min(50));
        self.disk.operate(|state| {
            let Inode { cached, dirty, .. } = &mut state.inodes[self.inode];
            dirty.extend(start..start + len);
            let mut file = Cursor::new(cached);
            file.set_position(start as u64);
            self.at += len;
            file.write(&bytes[..len])
        })?
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Opened {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Start(at) = to else { panic!("the sink seeks from the start") };
        self.at = at as usize;
        Ok(at)
    }
}

impl Medium for Opened {
    fn set_len(&mut self, len: u64) -> io::Result<()> {
        self.disk.operate(|state| state.inodes[self.inode].cached.resize(len as usize, 0))
    }

    fn sync(&mut self) -> io::Result<()> {
        let dirty = std::mem::take(&mut self.disk.0.lock().unwrap().inodes[self.inode].dirty);
        self.disk.operate(|state| {
            let Inode { cached, durable, .. } = &mut state.inodes[self.inode];
            durable.resize(cached.len(), 0);
            dirty.into_iter().filter(|&at| at < cached.len()).for_each(|at| durable[at] = cached[at]);
        })
    }
}

/// What the program has been told.
#[derive(Clone, Default)]
struct Promises {
    /// What was last appended under each number, from 1.
    entries: Vec<Vec<u8>>,
    durable: u64,
    discarded: u64,
}

impl Promises {
    /// One life of a program. It ends early at the first error.
    fn live(&mut self, disk: &Disk, life: u8) -> Result<(), Error> {
        let sink = FileSink::in_folder(Box::new(disk.clone()), |cause| Error::io("open", cause))?.file_size(250);
        let owner = Owner::open(&Account::process(), Kind::Pool, "", NO_LIMIT)?;
        let log = Log::new(&owner, 160, Box::new(sink))?;
        assert!(log.last() >= self.durable && log.last() <= self.entries.len() as u64);
        self.durable = log.last();
        self.entries.truncate(log.last() as usize);
        for round in 0..14 {
            self.entries.push(vec![life * 16 + round; [20, 0, 45, 90, 7][round as usize % 5]]);
            let sequence = log.append(self.entries.last().unwrap())?;
            assert_eq!(sequence, self.entries.len() as u64);
            if round % 3 == 1 {
                log.commit(sequence)?;
                self.durable = sequence;
            }
            if round == 10 {
                self.discarded = sequence - u64::from(life % 2);
                log.discard(self.discarded)?;
            }
        }
        Ok(())
    }

    fn check(&self, disk: &Disk) {
        let mut reader = RedoReader::in_folder(Box::new(disk.clone())).unwrap();
        let mut found = Vec::new();
        while let Some(entry) = reader.next_entry().unwrap() {
            assert_eq!(entry.bytes, self.entries[entry.sequence as usize - 1]);
            found.push(entry.sequence);
        }
        assert!((self.discarded + 1..=self.durable).all(|sequence| found.contains(&sequence)), "{found:?}");
    }
}

/// Runs a life whose `fuse`th operation fails. False if it has fewer.
fn fails(promises: &mut Promises, disk: &Disk, life: u8, fuse: usize) -> bool {
    disk.0.lock().unwrap().fuse = Some(fuse);
    let outcome = promises.live(disk, life);
    let blown = disk.0.lock().unwrap().fuse.take().is_none();
    assert_eq!(outcome.as_ref().is_err_and(|error| error.to_string().contains("injected")), blown, "{outcome:?}");
    blown
}

#[test]
fn no_failure_or_power_loss_at_any_step_loses_a_commit() {
    for first in 0.. {
        let (mut promises, disk) = (Promises::default(), Disk::default());
        let failed = fails(&mut promises, &disk, 1, first);
        (0..8).for_each(|seed| promises.check(&disk.after_power_loss(seed)));
        // The second life follows a power loss, or finds the kernel's cache as the first left it.
        for (second, power_lost) in (0..40).flat_map(|second| [(second, true), (second, false)]) {
            let copy = Disk(Arc::new(Mutex::new(disk.0.lock().unwrap().clone())));
            let (mut promises, seed) = (promises.clone(), (first * 100 + second) as u64);
            let disk = if power_lost { copy.after_power_loss(seed) } else { copy };
            fails(&mut promises, &disk, 2, second);
            let disk = disk.after_power_loss(seed + 1);
            promises.check(&disk);
            promises.live(&disk, 3).unwrap();
            promises.check(&disk.after_power_loss(seed + 2));
        }
        if !failed {
            assert!(first > 40, "a life has only {first} operations");
            break;
        }
    }
}
