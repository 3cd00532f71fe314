//! A session as the heap and the caches see it.

use std::sync::atomic::Ordering::Relaxed;

use super::Session;
use crate::budget::{self, Account, AccountSlot, Refusal};
use crate::error::Error;
use crate::heap::Patron;

impl Patron for Session {
    #[inline]
    fn account(&self) -> &Account {
        &self.0.owner
    }

    #[inline]
    fn loading(&self) -> usize {
        self.0.ticket.as_ref().map_or(0, |ticket| ticket.loading())
    }

    fn note_loading(&self, change: isize) {
        let (owner, Some(ticket)) = (&self.0.owner, &self.0.ticket) else { return };
        ticket.note_loading(change);
        let is_near = change > 0 && owner.total().saturating_add(ticket.loading()) > owner.limit();
        if is_near && !owner.is_alarmed() && !owner.fits_own_limit(ticket.loading()) {
            owner.tag().raise_alarm(Refusal { requested: change as usize, limit: owner.limit(), by: owner.tag() });
        }
    }

    /// It stops a margin short of where the caches stop. Otherwise it would take each gap that they leave.
    fn free_room(&self) -> usize {
        let room = |bound: &AccountSlot| bound.fill_line().saturating_sub(bound.margin()).saturating_sub(bound.total());
        let (porch, pool) = (&self.0.areas.porch, self.0.areas.sga.shared_pool().account());
        room(budget::process()).min(room(porch.instance)).min(room(pool)).saturating_sub(porch.promised())
    }

    fn note_overflow(&self, bytes: usize) {
        self.0.overflowed.fetch_add(bytes, Relaxed);
    }

    #[inline]
    fn sponsor(&self) -> Option<Box<dyn Patron>> {
        self.0.ticket.is_some().then(|| crate::heap::bookkeeping(|| Box::new(self.clone()) as _))
    }

    #[inline]
    fn check(&self) -> Result<(), Error> {
        Session::check(self)
    }
}
