//! The mode in which a session holds live blocks, and the work runs outside it.

use granule::{KIB, MIB, Session};
use peers::host::Host;

pub struct Beside {
    session: Session,
    blocks: Vec<Vec<u8>>,
    /// The session's peak before the work.
    peak: usize,
}

impl Beside {
    pub fn open() -> Self {
        let session = granule::instance().session("bystander").open().expect("a session opens");
        let small = (0..1024).map(|index| 16 + index % 64 * 8);
        let sizes = small.chain([4 * KIB, 64 * KIB, 256 * KIB, 2 * MIB]);
        let blocks = session.enter(|| sizes.map(|size| vec![1; size]).collect());
        Self { peak: session.peak(), session, blocks }
    }
}

impl Host for Beside {
    fn check(&self) -> Result<(), String> {
        let (held, used) = (self.blocks.iter().map(Vec::len).sum::<usize>(), self.session.used());
        if used < held {
            return Err(format!("the session holds {held} bytes, but is charged {used}"));
        }
        if self.session.peak() > self.peak {
            return Err("the session was charged for work outside it".into());
        }
        Ok(())
    }
}
