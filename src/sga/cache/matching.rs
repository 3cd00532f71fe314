//! Finding a key under a shard's lock without running its `Eq` there.
//!
//! `Eq` is a user's code, and may use this cache or any other. So keys are compared before the lock is taken, and the
//! nodes that were compared stay pinned. Under the lock their addresses are then enough.

use std::collections::BTreeMap;

use super::shard::ShardWriter;
use crate::heap::bookkeeping;
use crate::sga::lockfree::{Index, Link, Node, Pin, Reader};

/// Says whether a node has the key that is wanted.
pub(super) type IsKey<'a> = &'a mut dyn FnMut(Link) -> bool;

/// The entry or the load of a key, if it has one.
pub(super) type Match<'a> = Option<(Link, &'a Node)>;

/// What is known of the nodes that have one key's hash. It holds pins, so no lock may be held when it is dropped.
pub(super) struct Comparison<'a> {
    hash: u64,
    is_key: IsKey<'a>,
    equal: Option<Pin>,
    unequal: Unequal,
}

/// Nearly always there is none, and then this is cheap to make and to drop.
type Unequal = Option<Box<BTreeMap<Link, Pin>>>;

impl<'a> Comparison<'a> {
    /// Nothing is known yet, which is enough if the index has no node with this hash.
    #[inline]
    pub(super) fn new(hash: u64, is_key: IsKey<'a>) -> Self {
        Self { hash, is_key, equal: None, unequal: None }
    }

    #[inline]
    fn may_match(hash: u64, unequal: &Unequal, link: Link, node: &Node) -> bool {
        node.hash() == hash & Node::HASH_MASK && unequal.as_ref().is_none_or(|unequal| !unequal.contains_key(&link))
    }

    /// Compares the key with those that are in the index now. No lock may be held.
    #[inline]
    pub(super) fn learn(&mut self, index: &Index) {
        let Self { hash, is_key, equal, unequal } = self;
        let compare = |pin: &Pin| {
            Self::may_match(*hash, unequal, pin.link(), pin.node())
                && (is_key(pin.link()) || {
                    bookkeeping(|| unequal.get_or_insert_default().insert(pin.link(), pin.counted()));
                    false
                })
        };
        *equal = index.find(&Reader::current(), *hash, compare);
    }

    /// The node that has the key. `None` if the index has a node that must first be compared.
    #[inline(always)]
    pub(super) fn decide<'w>(&self, writer: &ShardWriter<'w>) -> Option<Match<'w>> {
        let (equal, mut unknown) = (self.equal.as_ref().map(Pin::link), false);
        // SAFETY: this is the writer, and a node is not disposed of before the lock is released.
        unsafe {
            let found = writer.index.get(self.hash, |link| {
                unknown |= Some(link) != equal && Self::may_match(self.hash, &self.unequal, link, link.node());
                Some(link) == equal
            });
            (found.is_some() || !unknown).then(|| found.map(|link| (link, link.node())))
        }
    }

    /// Whether it holds no pin.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.equal.is_none() && self.unequal.is_none()
    }
}
