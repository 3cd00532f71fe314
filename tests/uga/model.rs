//! Random opens, entries, moves, frees and closes on three threads, against a model of who holds what.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Dedicated, Instance, Location, Session, instance};

use crate::common::{Rng, isolated};
use crate::{open, tenant};

type Job = Box<dyn FnOnce() + Send>;

thread_local!(static GUARDS: RefCell<HashMap<usize, Dedicated>> = RefCell::default());

struct Worker(mpsc::Sender<Job>, JoinHandle<()>);

impl Worker {
    fn start() -> Self {
        let (sender, jobs) = mpsc::channel::<Job>();
        Self(sender, thread::spawn(|| jobs.into_iter().for_each(|job| job())))
    }

    fn run<R: Send + 'static>(&self, job: impl FnOnce() -> R + Send + 'static) -> R {
        let (sender, result) = mpsc::channel();
        self.0.send(Box::new(move || sender.send(job()).unwrap())).unwrap();
        result.recv().unwrap()
    }

    fn exit(self) {
        drop(self.0);
        self.1.join().unwrap();
    }
}

enum Bytes {
    Plain(Vec<u8>),
    Handled(VecIn<u8, Session>),
}

/// Filled with the number of its session.
struct Block(usize, Bytes);

impl Block {
    fn bytes(&self) -> &[u8] {
        match &self.1 {
            Bytes::Plain(bytes) => bytes,
            Bytes::Handled(bytes) => bytes,
        }
    }

    fn free(self) {
        assert!(self.bytes().iter().step_by(61).all(|&byte| byte == self.0 as u8));
    }
}

struct Modelled {
    id: usize,
    session: Session,
    closed: bool,
    home: Option<usize>,
}

struct World {
    memory: Instance,
    workers: Vec<Worker>,
    sessions: Vec<Modelled>,
    blocks: Vec<Block>,
}

impl World {
    fn step(&mut self, step: usize, rng: &mut Rng) {
        if self.sessions.len() < 2 || (self.sessions.len() < 6 && rng.below(20) == 0) {
            self.sessions.push(Modelled { id: step, session: open(&self.memory, "model"), closed: false, home: None });
        }
        let (index, turn) = (rng.below(self.sessions.len()), rng.below(self.workers.len()));
        let other = self.sessions[rng.below(self.sessions.len())].session.clone();
        let (model, worker, len) = (&mut self.sessions[index], &self.workers[turn], rng.size(1, 128 << 10));
        let (id, session) = (model.id, model.session.clone());
        match rng.below(100) {
            0..25 => {
                let bytes = worker.run(move || other.enter(|| session.enter(|| vec![id as u8; len])));
                self.blocks.push(Block(id, Bytes::Plain(bytes)));
            }
            25..40 => {
                let mut bytes = VecIn::new_in(session);
                let made = worker.run(move || other.enter(|| bytes.try_reserve_exact(len).map(|()| bytes)));
                assert_eq!(made.is_err(), model.closed);
                self.blocks.extend(made.map(|mut bytes| {
                    bytes.resize(len, id as u8);
                    Block(id, Bytes::Handled(bytes))
                }));
            }
            40..75 if !self.blocks.is_empty() => {
                let (block, inside) = (self.blocks.swap_remove(rng.below(self.blocks.len())), rng.below(2) == 0);
                worker.run(move || if inside { session.enter(|| block.free()) } else { block.free() });
            }
            75..87 => {
                let moved = worker.run(move || {
                    session.dedicate().map(|guard| drop(GUARDS.with_borrow_mut(|guards| guards.insert(id, guard))))
                });
                assert_eq!(moved.is_ok(), model.home.is_none() && !model.closed);
                model.home = moved.map_or(model.home, |()| Some(turn));
            }
            87..94 => self.release(index),
            94..96 => {
                worker.run(move || session.close());
                model.closed = true;
            }
            96..99 => {
                self.release(index);
                self.sessions.swap_remove(index);
            }
            _ => {
                std::mem::replace(&mut self.workers[turn], Worker::start()).exit();
                self.sessions.iter_mut().for_each(|model| _ = model.home.take_if(|home| *home == turn));
            }
        }
    }

    fn release(&mut self, index: usize) {
        let id = self.sessions[index].id;
        if let Some(home) = self.sessions[index].home.take() {
            self.workers[home].run(move || drop(GUARDS.with_borrow_mut(|guards| guards.remove(&id))));
        }
    }

    fn compare(&self) {
        for Modelled { id, session, closed, home } in &self.sessions {
            let lens = self.blocks.iter().filter(|block| block.0 == *id && !closed).map(|block| block.bytes().len());
            let (least, most) = lens.fold((0, 0), |(least, most), len| (least + len, most + len + len / 4 + 24));
            let credit = if home.is_some() { 32 << 10 } else { 0 };
            assert!((least..=most + credit).contains(&session.used()), "{session:?} has {least} live bytes");
            match (session.location(), home) {
                (Location::Dedicated { thread, .. }, Some(home)) => {
                    assert_eq!(thread, self.workers[*home].1.thread().id())
                }
                (Location::Shared { .. }, None) => {}
                wrong => panic!("{wrong:?}"),
            }
        }
        assert!(self.memory.used() >= self.blocks.iter().map(|block| block.bytes().len()).sum());
    }
}

#[test]
fn sessions_agree_with_a_model() {
    isolated(|| {
        for seed in 0..20 {
            let workers = (0..3).map(|_| Worker::start()).collect();
            let mut world = World { memory: tenant(), workers, sessions: Vec::new(), blocks: Vec::new() };
            let mut rng = Rng::new(seed);
            for step in 0..500 {
                world.step(step, &mut rng);
                world.compare();
            }
            let World { memory, workers, sessions, blocks } = world;
            workers.into_iter().for_each(Worker::exit);
            instance().verify().unwrap();
            drop(sessions);
            blocks.into_iter().for_each(Block::free);
            assert_eq!(memory.used(), 0, "seed {seed}");
        }
    });
}
