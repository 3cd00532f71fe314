//! Reads bytes as operations across the heap, sessions, arenas and caches, and checks every block.

use std::alloc::Layout;
use std::collections::HashMap;
use std::ptr::NonNull;

use granule::allocator_api2::alloc::{Allocator, Global};
use granule::{Arena, Cache, CacheEntry, Config, Dedicated, Instance, KIB, MIB, Pinned, Session};

/// A block of any allocator, with its ends marked.
struct Block<A: Allocator>(NonNull<u8>, Layout, u8, A);

// SAFETY: it owns its block.
unsafe impl<A: Allocator + Send> Send for Block<A> {}

impl<A: Allocator> Block<A> {
    fn new(allocator: A, layout: Layout, mark: u8) -> Option<Self> {
        let zeroed = mark.is_multiple_of(4);
        let start = if zeroed { allocator.allocate_zeroed(layout) } else { allocator.allocate(layout) };
        let mut block = Self(start.ok()?.cast(), layout, 0, allocator);
        if zeroed {
            block.check(layout.size());
        }
        block.2 = mark;
        block.write();
        Some(block)
    }

    fn ends(&self) -> impl Iterator<Item = usize> + use<A> {
        let size = self.1.size();
        (0..size.min(24)).chain(size.saturating_sub(24)..size)
    }

    fn write(&mut self) {
        // SAFETY: the offsets are within the block.
        self.ends().for_each(|at| unsafe { self.0.add(at).write(self.2) });
    }

    fn check(&self, below: usize) {
        // SAFETY: those bytes are within the block, and were written.
        assert!(self.ends().filter(|&at| at < below).all(|at| unsafe { self.0.add(at).read() } == self.2));
        assert!(self.0.addr().get().is_multiple_of(self.1.align()));
    }

    fn resize(&mut self, layout: Layout) {
        // SAFETY: the block is this allocator's, with that layout.
        let moved = unsafe {
            match layout.size() < self.1.size() {
                true => self.3.shrink(self.0, self.1, layout),
                false => self.3.grow(self.0, self.1, layout),
            }
        };
        let Ok(moved) = moved else { return };
        (self.0, self.1) = (moved.cast(), Layout::from_size_align(self.1.size(), layout.align()).unwrap());
        self.check(layout.size());
        self.1 = layout;
        self.write();
    }
}

impl<A: Allocator> Drop for Block<A> {
    fn drop(&mut self) {
        self.check(usize::MAX);
        // SAFETY: the block is this allocator's, with that layout.
        unsafe { self.3.deallocate(self.0, self.1) };
    }
}

/// Four bytes: what to do, to which slot, and with what size and alignment.
#[derive(Clone, Copy)]
struct Step([u8; 4]);

impl Step {
    fn slot(self, among: usize) -> usize {
        usize::from(self.0[1]) % among
    }

    /// From 0 to 16 MiB, and mostly small.
    fn size(self) -> usize {
        (usize::from(self.0[2]) << [0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16][usize::from(self.0[3] % 16)])
            + self.slot(2)
    }

    fn layout(self) -> Layout {
        let align = 1 << [0, 0, 1, 2, 3, 3, 3, 4, 4, 5, 6, 8, 12, 14, 15, 22][usize::from(self.0[3] / 16)];
        Layout::from_size_align(self.size(), align).unwrap()
    }
}

/// A version and a block.
type Value = (usize, Option<Block<Global>>);

struct Machine {
    memory: Instance,
    sessions: [Session; 3],
    dedicated: [Option<Dedicated>; 3],
    plain: [Option<Block<Global>>; 16],
    owned: [Option<Block<Session>>; 16],
    arena: Arena,
    cache: Cache<u8, Value>,
    /// The version that each key has, if it is cached.
    versions: HashMap<u8, usize>,
    pins: [Option<Pinned<'static, Value>>; 8],
}

/// Allocates, resizes and frees in an arena.
fn use_arena(arena: &Arena, steps: &[[u8; 4]]) {
    let mut blocks: [Option<Block<&Arena>>; 3] = [None, None, None];
    for step in steps.iter().take(6).copied().map(Step) {
        match &mut blocks[step.slot(3)] {
            Some(block) if step.0[0].is_multiple_of(2) => block.resize(step.layout()),
            slot => *slot = Block::new(arena, step.layout(), step.0[0]),
        }
    }
}

impl Machine {
    fn step(&mut self, step: Step, version: usize, rest: &[[u8; 4]]) {
        let (number, slot, mark, key) = (step.slot(3), step.slot(16), step.0[1] ^ step.0[2], step.0[1] % 32);
        let (session, layout) = (self.sessions[number].clone(), step.layout());
        match step.0[0] % 24 {
            0 | 1 => self.plain[slot] = Block::new(Global, layout, mark),
            2 | 3 => self.plain[slot] = session.enter(|| Block::new(Global, layout, mark)),
            4 => self.plain[slot].iter_mut().for_each(|block| block.resize(layout)),
            5 => session.enter(|| self.plain[slot].iter_mut().for_each(|block| block.resize(layout))),
            6 | 7 => self.owned[slot] = Block::new(session, layout, mark),
            8 => self.owned[slot].iter_mut().for_each(|block| block.resize(layout)),
            9 => {
                let blocks = (self.plain[slot].take(), self.owned[slot].take());
                std::thread::spawn(move || session.enter(|| drop(blocks))).join().unwrap();
            }
            10 => session.set_limit(step.size()),
            11 => {
                self.dedicated[number] = self.dedicated[number].take().map_or_else(|| session.dedicate().ok(), |_| None)
            }
            12 => {
                session.close();
                self.sessions[number] = self.memory.session("next").open().unwrap();
            }
            13 => session.enter(|| use_arena(&self.arena, rest)),
            14 => self.arena.scope(|inner| use_arena(inner, rest)),
            15 => self.arena.reset(),
            16..=18 => {
                let load = || {
                    self.versions.insert(key, version);
                    Ok::<_, ()>(
                        CacheEntry::new((version, Block::new(Global, layout, mark)))
                            .depends_on(["even", "odd"][key as usize % 2]),
                    )
                };
                let pin = session.enter(|| self.cache.get_or_load_entry(&key, load)).ok();
                assert!(pin.as_ref().is_none_or(|pin| Some(&pin.0) == self.versions.get(&key)));
                self.pins[step.slot(8)] = pin.map(Pinned::into_owned).filter(|_| mark < 64);
            }
            19 => {
                self.versions.remove(&key);
                self.cache.invalidate(&key);
            }
            20 => {
                self.versions.retain(|key, _| key % 2 == 0);
                self.memory.invalidate("odd");
            }
            21 => _ = if mark < 128 { self.cache.keep(&key) } else { self.cache.release(&key) },
            22 => self.cache.set_max_size(step.size()),
            _ if mark < 32 => self.memory.trim(),
            _ => self.memory.set_target(step.size() + 64 * KIB).unwrap(),
        }
    }
}

// SAFETY: a shared block is only read.
unsafe impl Sync for Block<Global> {}

/// No other thread may be using the heap.
pub fn run(program: &[u8]) {
    let (memory, steps) = (Instance::new(Config::new().limit(48 * MIB)).unwrap(), program.as_chunks().0);
    let mut machine = Machine {
        sessions: ["a", "b", "c"].map(|name| memory.session(name).open().unwrap()),
        dedicated: Default::default(),
        plain: Default::default(),
        owned: Default::default(),
        arena: Arena::new(),
        cache: memory.cache("cache").open().unwrap(),
        versions: HashMap::with_capacity(64),
        pins: Default::default(),
        memory: memory.clone(),
    };
    steps.iter().enumerate().for_each(|(at, &step)| machine.step(Step(step), at, &steps[at..]));
    memory.verify().unwrap();
    drop(machine);
    memory.verify().unwrap();
    assert_eq!(memory.report().holdings, []);
}
