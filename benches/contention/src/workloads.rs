//! The workloads. Each thread runs rounds of one, and a round returns how many operations it has done.

use std::collections::VecDeque;
use std::hint::black_box;
use std::sync::{LazyLock, Mutex};

use granule::{Cache, KIB, MIB, Session};

/// A workload's name, one round of it, and how many rounds are counted.
pub type Workload = (&'static str, fn(&mut Worker) -> usize, usize);

pub const WORKLOADS: [Workload; 7] = [
    ("private churn", churn, 100),
    ("producer to consumer", hand_over, 100),
    ("build and drop 4 MiB", build, 6),
    ("requests of 4 to 32 KiB", |worker| serve(worker, 4, 0), 200),
    ("requests of 4 to 256 KiB", |worker| serve(worker, 7, 0), 100),
    ("the same, with a block of 100 KiB", |worker| serve(worker, 7, 100 * KIB), 100),
    ("requests of 4 to 32 KiB beside a full cache", serve_and_cache, 200),
];

const BATCH: usize = 1000;
/// The requests that a thread starts in a round.
const IN_FLIGHT: usize = 8;

/// What a thread leaves for its partner. The threads work in pairs.
#[derive(Default)]
pub struct Mailbox {
    blocks: Mutex<Vec<Vec<u8>>>,
    requests: Mutex<VecDeque<Request>>,
}

struct Request {
    rows: Vec<Vec<u8>>,
    /// What each of its three polls allocates.
    step: usize,
    session: Session,
}

pub struct Worker<'a> {
    thread: usize,
    mailboxes: &'a [Mailbox],
    random: u64,
    kept: Vec<Vec<u8>>,
}

impl<'a> Worker<'a> {
    pub fn new(thread: usize, mailboxes: &'a [Mailbox]) -> Self {
        Self { thread, mailboxes, random: thread as u64 + 1, kept: Vec::new() }
    }

    fn below(&mut self, bound: usize) -> usize {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.random >> 33) as usize % bound
    }

    /// A block of 16 bytes to 1 KiB. Each doubling of the size is as likely as the others.
    fn block(&mut self) -> Vec<u8> {
        let least = 16 << self.below(6);
        black_box(Vec::with_capacity(least + self.below(least)))
    }

    fn poll(&mut self, request: &mut Request) {
        request.session.enter(|| {
            let mut bytes = 0;
            while bytes < request.step {
                let block = self.block();
                bytes += block.capacity();
                request.rows.push(block);
            }
        });
        request.session.check().expect("a request stays within its limit");
    }
}

/// Replaces random ones of 4,096 blocks.
fn churn(worker: &mut Worker) -> usize {
    worker.kept.resize(4096, Vec::new());
    for _ in 0..BATCH {
        let place = worker.below(4096);
        worker.kept[place] = worker.block();
    }
    2 * BATCH
}

/// One thread of each pair allocates a batch, and the other frees it.
fn hand_over(worker: &mut Worker) -> usize {
    let produces = worker.thread.is_multiple_of(2);
    if produces {
        let batch: Vec<_> = (0..BATCH).map(|_| worker.block()).collect();
        worker.mailboxes[worker.thread + 1].blocks.lock().unwrap().extend(batch);
        return BATCH;
    }
    worker.mailboxes[worker.thread].blocks.lock().unwrap().drain(..).count()
}

fn build(worker: &mut Worker) -> usize {
    let mut bytes = 0;
    while bytes < 4 * MIB {
        let block = worker.block();
        bytes += block.capacity();
        worker.kept.push(block);
    }
    2 * worker.kept.drain(..).count()
}

/// Starts some requests and polls each twice. The partner polls each once more, builds a reply of 1 KiB, drops the
/// session and then frees the reply. A request allocates 4 KiB times one of the first `sizes` powers of two.
fn serve(worker: &mut Worker, sizes: usize, buffer: usize) -> usize {
    for _ in 0..IN_FLIGHT {
        let session = granule::instance().session("GET /orders").limit(8 * MIB).open().expect("a session opens");
        let mut request = Request { rows: Vec::new(), step: ((4 * KIB) << worker.below(sizes)) / 3, session };
        worker.poll(&mut request);
        request.session.enter(|| drop(black_box(Vec::<u8>::with_capacity(buffer))));
        worker.poll(&mut request);
        worker.mailboxes[worker.thread ^ 1].requests.lock().unwrap().push_back(request);
    }
    let mailbox = &worker.mailboxes[worker.thread];
    for mut request in std::iter::from_fn(|| mailbox.requests.lock().unwrap().pop_front()) {
        worker.poll(&mut request);
        let Request { rows, session, .. } = request;
        let reply = session.enter(|| {
            drop(rows);
            black_box(Vec::<u8>::with_capacity(KIB))
        });
        drop(session);
        drop(reply);
    }
    IN_FLIGHT
}

/// [`serve`], and one new entry of 4 KiB for a cache that has filled a target of 512 MiB.
fn serve_and_cache(worker: &mut Worker) -> usize {
    const TARGET: usize = 512 * MIB;
    static CACHE: LazyLock<Cache<usize, Vec<u8>>> = LazyLock::new(|| {
        granule::instance().set_target(TARGET).expect("the target is valid");
        let cache = granule::instance().cache("replies").open().expect("a cache opens");
        (0..TARGET / (4 * KIB)).for_each(|key| _ = cache.insert(!key, vec![1; 4 * KIB]));
        cache
    });
    _ = CACHE.insert(worker.below(usize::MAX), vec![1; 4 * KIB]);
    serve(worker, 4, 0)
}
