//! This thread's read guards that found no slot, so that it can still tell when it would wait for itself.

use std::cell::RefCell;

use crate::heap::bookkeeping;
use crate::sga::lockfree::Link;
use crate::sync::per_thread;

per_thread! {
    static COUNTED: RefCell<Vec<Link>> = RefCell::new(Vec::new());
}

/// While the thread exits there may be no list.
fn with_list<R: Default>(work: impl FnOnce(&mut Vec<Link>) -> R) -> R {
    bookkeeping(|| COUNTED.try_with(|list| work(&mut list.borrow_mut())).unwrap_or_default())
}

#[cold]
pub(in crate::sga) fn add(link: Link) {
    with_list(|list| list.push(link));
}

#[cold]
pub(in crate::sga) fn remove(link: Link) {
    with_list(|list| list.iter().rposition(|&other| other == link).map(|at| list.swap_remove(at)));
}

pub(super) fn all() -> Vec<Link> {
    with_list(|list| list.clone())
}

pub(in crate::sga) fn contains(link: Link) -> bool {
    with_list(|list| list.contains(&link))
}
