//! Charging the entered owner. The thread draws credit from its account in steps, and spends and
//! regains it block by block with no atomic operation.
//!
//! ```text
//! net bytes allocated in this scope = drawn - credit
//! ```

use super::local::Local;
use super::{frame, upcalls};
use crate::budget::{self, CREDIT_MAX, CREDIT_STEP, Mode, Refusal, Tag};

/// Who pays for a block, and what a limit means to them.
#[derive(Clone, Copy)]
pub(crate) struct Payer {
    /// `NONE` for a plain block of this thread. Any other account must have a live handle, or a
    /// live block, which keeps its slot in its instance.
    pub(crate) tag: Tag,
    pub(crate) mode: Mode,
}

impl Local {
    /// The payer of an ordinary allocation.
    #[inline]
    pub(super) fn payer(&self) -> Payer {
        Payer { tag: self.owner.get(), mode: Mode::Soft }
    }

    /// Gives back this thread's credit if it may lie past a limit, where a hard request must not go.
    #[inline]
    pub(super) fn prepare(&self, payer: Payer) -> Payer {
        if !payer.mode.passes_limits() && payer.tag == self.owner.get() && !payer.tag.is_solvent() {
            self.settle(0);
        }
        payer
    }

    /// Charges `bytes` to `tag`, which must not be `NONE`. A hard request must have been [prepared](Local::prepare).
    #[inline]
    pub(super) fn pay(&self, tag: Tag, bytes: usize, mode: Mode) -> Result<(), Refusal> {
        if tag != self.owner.get() {
            return self.draw(tag, bytes, 0, mode).map(drop);
        }
        let mut credit = self.credit.get();
        if credit < bytes {
            let drawn = self.draw(tag, bytes - credit, CREDIT_STEP, mode).map_err(|refusal| refusal.of(bytes))?;
            self.drawn.set(self.drawn.get() + drawn as isize);
            frame::note_drawn(tag, drawn as isize);
            credit += drawn;
        }
        self.credit.set(credit - bytes);
        Ok(())
    }

    #[inline(always)]
    fn draw(&self, tag: Tag, need: usize, extra: usize, mode: Mode) -> Result<usize, Refusal> {
        budget::draw_patiently(tag, need, extra, mode, |refusal| _ = upcalls::wait_for_room(refusal))
    }

    /// Credits `bytes` to `tag`, which must not be `NONE`.
    #[inline]
    pub(super) fn refund(&self, tag: Tag, bytes: usize) {
        if tag != self.owner.get() {
            return budget::give(tag, bytes);
        }
        self.credit.set(self.credit.get() + bytes);
        if self.credit.get() > CREDIT_MAX {
            self.settle(CREDIT_STEP);
        }
    }

    /// Gives back all of the credit but `keep`, which must not be more than there is.
    #[inline(never)]
    pub(super) fn settle(&self, keep: usize) {
        let surplus = self.credit.replace(keep) - keep;
        if surplus != 0 {
            self.drawn.set(self.drawn.get() - surplus as isize);
            frame::note_drawn(self.owner.get(), -(surplus as isize));
            budget::give(self.owner.get(), surplus);
        }
    }
}
