//! The mode in which the work is inside sessions: one for each request of a server, or else one for all threads.

use std::hint::black_box;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use granule::Session;
use peers::host::{Handler, Host};

pub struct Inside {
    session: Session,
    /// The session's peak before the work.
    peak: usize,
    saw_charged_request: AtomicBool,
    saw_uncharged_request: AtomicBool,
}

fn open(name: &str) -> Session {
    granule::instance().session(name).open().expect("a session opens")
}

impl Inside {
    pub fn open() -> Self {
        let session = open("work");
        Self { peak: session.peak(), session, saw_charged_request: false.into(), saw_uncharged_request: false.into() }
    }

    /// Checks that small blocks count in full, which a peak above zero does not show.
    fn probe(&self) -> Result<(), String> {
        const COUNT: usize = 16_384;
        const SIZE: usize = 256;

        let mut blocks = Vec::with_capacity(COUNT);
        let before = self.session.used();
        self.enter(&mut || blocks.extend((0..COUNT).map(|_| black_box(vec![1u8; SIZE]))));
        let charged = self.session.used().saturating_sub(before);
        // Charges that threads have taken in advance blur both readings.
        if charged < COUNT * SIZE / 2 {
            return Err(format!("the session was charged {charged} bytes for {}", COUNT * SIZE));
        }
        Ok(())
    }
}

impl Host for Inside {
    fn enter(&self, work: &mut dyn FnMut()) {
        self.session.enter(work);
    }

    fn request(&'static self, handler: Handler) -> Handler {
        Box::pin(async move {
            let session = open("request");
            let response = session.track(handler).await.expect("a session with no limit refuses nothing");
            let flag = if session.peak() > 0 { &self.saw_charged_request } else { &self.saw_uncharged_request };
            // Only the first request writes, so that the check adds no traffic between cores.
            if !flag.load(Relaxed) {
                flag.store(true, Relaxed);
            }
            response
        })
    }

    fn check(&self) -> Result<(), String> {
        if self.saw_uncharged_request.load(Relaxed) {
            return Err("a request's session was charged nothing".into());
        }
        if !self.saw_charged_request.load(Relaxed) && self.session.peak() <= self.peak {
            return Err("no session was charged for the work".into());
        }
        self.session.check().map_err(|error| error.to_string())?;
        self.probe()
    }
}
