//! Sessions, used as a program would use them.

#[path = "../common/mod.rs"]
mod common;

mod aggregate;
mod charging;
mod cursors;
#[cfg(target_os = "linux")]
mod footprint;
mod lanes;
#[cfg(feature = "tower")]
mod layer;
mod limits;
mod model;
mod relocation;
mod state;
mod tasks;
mod work_areas;

use granule::{Config, Granule, Instance, Session};

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// An instance whose figures no other test moves.
fn tenant() -> Instance {
    Instance::new(Config::new()).unwrap()
}

fn open(memory: &Instance, name: &str) -> Session {
    memory.session(name).open().unwrap()
}

/// Plain bytes that are charged to a session.
fn bytes_in(session: &Session, len: usize) -> Vec<u8> {
    session.enter(|| std::hint::black_box(vec![0; len]))
}
