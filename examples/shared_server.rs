//! A shared server: 10,000 sessions and 4 workers. A worker takes up a session for one call, and
//! hands it back with its variables where they are. One session hoards, and is closed.
//!
//! ```text
//! cargo run --release --example shared_server
//! ```

use std::collections::HashMap;
use std::sync::{Mutex, mpsc};
use std::thread;

use granule::{Error, Granule, MIB, Session};

#[global_allocator]
static ALLOC: Granule = Granule::new();

const SESSIONS: usize = 10_000;
const WORKERS: usize = 4;
const ROUNDS: usize = 8;
const HOARDER: usize = 4242;

#[derive(Default)]
struct Variables(Mutex<HashMap<String, String>>);

/// Sets a variable to a value of `len` bytes.
struct Call {
    session: Session,
    name: usize,
    len: usize,
}

fn serve(Call { session, name, len }: &Call) -> Result<(), Error> {
    let variables = session.state(Variables::default)?;
    let mut variables = variables.0.lock().unwrap();
    let _here = session.dedicate()?;
    session.enter(|| variables.insert(format!("v{name}"), "x".repeat(*len)));
    session.check()
}

fn main() -> Result<(), Error> {
    let memory = granule::instance();
    let open = |user| memory.session(&format!("user {user}")).limit(MIB).open();
    let sessions = (0..SESSIONS).map(open).collect::<Result<Vec<_>, _>>()?;

    let (dispatcher, queue) = mpsc::sync_channel::<Call>(256);
    let queue = Mutex::new(queue);
    thread::scope(|workers| {
        for worker in 0..WORKERS {
            let next = || queue.lock().unwrap().recv().ok();
            workers.spawn(move || {
                let mut served = 0;
                while let Some(call) = next() {
                    match serve(&call) {
                        Ok(()) => served += 1,
                        Err(error) => {
                            println!("worker {worker} refuses a call: {error}");
                            call.session.close();
                        }
                    }
                }
                println!("worker {worker} served {served} calls");
            });
        }
        for name in 0..ROUNDS {
            for (user, session) in sessions.iter().enumerate() {
                let len = if user == HOARDER { MIB / 6 } else { 20 + user % 100 };
                dispatcher.send(Call { session: session.clone(), name, len }).unwrap();
            }
        }
        drop(dispatcher);
    });

    let open: Vec<_> = sessions.iter().filter(|session| session.check().is_ok()).collect();
    let held: usize = open.iter().map(|session| session.used()).sum();
    println!("{} sessions are open, and hold {} bytes each; the first is {:?}", open.len(), held / open.len(), open[0]);
    assert_eq!(open.len(), SESSIONS - 1);
    Ok(())
}
