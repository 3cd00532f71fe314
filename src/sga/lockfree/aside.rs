//! Nodes that a clock has set aside because they have counted pins, and their way back.
//!
//! The hand does not visit such a node again until its last counted pin has gone and has said so here. The ASIDE rules in
//! `docs/protocols.md` state the protocol.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::node::Link;
use super::pins::WATCHED;
use crate::heap::{RecordLock, bookkeeping};
use crate::sync::atomic::AtomicBool;
use crate::sync::atomic::Ordering::{AcqRel, Relaxed};
use crate::sync::global;

/// Whether some nodes of one clock have been released. Its address names that clock.
type ReleaseFlag = Arc<AtomicBool>;

struct AsideNodes {
    pinned: BTreeMap<Link, ReleaseFlag>,
    /// Those whose last counted pin has gone, by their clocks.
    released: BTreeSet<(usize, Link)>,
}

global! {
    static ASIDE: RecordLock<AsideNodes> = RecordLock::new(AsideNodes { pinned: BTreeMap::new(), released: BTreeSet::new() });
}

fn name_of(flag: &ReleaseFlag) -> usize {
    Arc::as_ptr(flag).addr()
}

/// One clock's watch on the nodes that it has set aside.
#[derive(Default)]
pub(super) struct PinWatch(Option<ReleaseFlag>);

impl PinWatch {
    /// Starts to watch a node. False if it has no counted pin, whose end could be told (ASIDE-1).
    ///
    /// # Safety
    /// The node must be on a list of this watch's clock.
    #[cold]
    pub(super) unsafe fn begin(&mut self, link: Link) -> bool {
        // SAFETY: the caller's promise.
        let holds = &unsafe { link.node() }.holds;
        if holds.load(Relaxed) == 0 {
            return false;
        }
        let flag = self.0.get_or_insert_with(|| bookkeeping(|| Arc::new(AtomicBool::new(false))));
        ASIDE.with(|aside| {
            let is_pinned = holds.fetch_or(WATCHED, AcqRel) != 0;
            match is_pinned {
                true => _ = aside.pinned.insert(link, flag.clone()),
                false => _ = holds.fetch_and(!WATCHED, AcqRel),
            }
            is_pinned
        })
    }

    /// Stops watching a node, whether or not it has been released (ASIDE-3).
    ///
    /// # Safety
    /// As for [`PinWatch::begin`].
    #[cold]
    pub(super) unsafe fn end(&self, link: Link) {
        let Some(flag) = &self.0 else { return };
        // SAFETY: the caller's promise.
        unsafe { link.node() }.holds.fetch_and(!WATCHED, AcqRel);
        ASIDE.with(|aside| aside.pinned.remove(&link).is_some() || aside.released.remove(&(name_of(flag), link)));
    }

    /// A watched node that has been released. The same one comes again until the watch on it is ended.
    #[inline]
    pub(super) fn released(&self) -> Option<Link> {
        self.0.as_ref().filter(|flag| flag.load(Relaxed)).and_then(first_released)
    }
}

#[cold]
fn first_released(flag: &ReleaseFlag) -> Option<Link> {
    let clock = name_of(flag);
    ASIDE.with(|aside| {
        let first = aside.released.range((clock, Link::LEAST)..).next().filter(|(name, _)| *name == clock);
        flag.store(first.is_some(), Relaxed);
        first.map(|(_, link)| *link)
    })
}

/// Called after the last counted pin of a watched node has gone. The link may dangle, and is only a key (ASIDE-2).
#[cold]
pub(super) fn release(link: Link) {
    ASIDE.with(|aside| {
        if let Some(flag) = aside.pinned.remove(&link) {
            aside.released.insert((name_of(&flag), link));
            flag.store(true, Relaxed);
        }
    });
}
