//! Grants: how much each work area may hold, out of the PGA aggregate target.
//!
//! An area reads its grant with one load, and comes here only when that is not enough.

mod demand;
mod grantee;
mod row;
mod table;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

pub(super) use demand::{Appetite, IO_SIZE, LEAST_BOUND};
pub(super) use grantee::Grantee;

use self::demand::Demand;
use self::row::{GrantRow, narrow};
use self::table::{DRIFT_PART, GrantTable};
use super::stats::{Passes, PgaStats, TempStats, WorkAreaStats};
use crate::budget::{Account, AccountSlot, NO_LIMIT, Tag};
use crate::error::Error;
use crate::heap::bookkeeping;
use crate::pressure::Reclaim;
use crate::sizing::{Bounds, Role, Size, Sizes};
use crate::sync::{Condvar, Mutex, MutexGuard};

/// An area that spilled would have needed this part of its input more for its buffers, in order not to.
const BUFFERS_PART: usize = 4;
/// How often one thread states the demand again while other threads keep changing it.
const RESTATEMENTS: usize = 4;
/// Frees wake nobody, so one who waits for them looks this often.
const POLL: Duration = Duration::from_millis(2);

/// A change to what an area asks for.
pub(super) struct Request {
    pub(super) appetite: Option<Appetite>,
    /// The new optimal size. Without one it only rises, to `needed`.
    pub(super) optimal: Option<usize>,
    /// The grant that it needs now, and is ready to wait for.
    pub(super) needed: usize,
    pub(super) cap: usize,
    pub(super) patience: Duration,
}

struct GrantsState {
    table: GrantTable,
    /// What all active areas may hold together.
    room: usize,
    /// What `Sizes` was last told that they want, and the size that it then gave them.
    stated: (usize, usize),
    waiters: usize,
    /// The closed areas, by their [`Passes`].
    ended: [u64; 3],
}

pub(super) struct Grants {
    state: Mutex<GrantsState>,
    changed: Condvar,
    size: OnceLock<Size>,
    instance: &'static AccountSlot,
    /// The sum of the instance's sessions, threads and work areas.
    aggregate: &'static AccountSlot,
    /// The PGA's account, which a refusal names.
    pub(super) account: Tag,
}

type LockedGrants<'a> = MutexGuard<'a, GrantsState>;

impl Grants {
    pub(super) fn new(instance: &Account, pga: &Account, sizes: &Arc<Sizes>) -> Result<Arc<Self>, Error> {
        let state =
            Mutex::new(GrantsState { table: GrantTable::new(), room: 0, stated: (0, 0), waiters: 0, ended: [0; 3] });
        let (aggregate, instance, account) = (instance.aggregate(), instance.tag().slot(), pga.tag());
        let grants =
            Arc::new(Self { state, changed: Condvar::new(), size: OnceLock::new(), instance, aggregate, account });
        let size = sizes.add("work areas", Role::WorkAreas, pga, Some(Arc::downgrade(&grants) as _), Bounds::ANY)?;
        grants.size.get_or_init(|| size);
        Ok(grants)
    }

    fn lock(&self) -> LockedGrants<'_> {
        self.state.lock()
    }

    fn target(&self) -> usize {
        self.size.get().map_or(0, Size::get)
    }

    pub(super) fn open(&self, grantee: &Arc<Grantee>, appetite: Appetite) {
        bookkeeping(|| self.lock().table.insert(grantee.clone(), appetite));
    }

    pub(super) fn close(&self, grantee: &Grantee) {
        let mut state = self.lock();
        let was_short = state.table.sums.short != 0;
        let entry = state.table.remove(grantee);
        state.ended[grantee.spiller.passes() as usize] += 1;
        if entry.is_active() && (was_short || !self.is_settled(&state)) {
            state = self.restate(state);
            self.share_out(&mut state, None);
        }
        drop(state);
        self.report(grantee, &entry);
    }

    /// Tells the advice how much room a closed area needed, and what it cost to have less.
    fn report(&self, grantee: &Grantee, entry: &GrantRow) {
        let bytes = |bytes: u64| usize::try_from(bytes).unwrap_or(usize::MAX);
        let (optimal, spilled) =
            (grantee.owner.peak().max(bytes(grantee.spiller.first_pass())), grantee.spiller.spilled());
        // Beside what it spilled, it would have needed its buffers.
        let optimal = optimal.saturating_add(if spilled == 0 { 0 } else { optimal / BUFFERS_PART });
        let need = match grantee.fixed {
            Some(_) if spilled == 0 => return,
            None if spilled == 0 || optimal < entry.demand.cap => optimal.saturating_add(entry.company),
            _ => usize::MAX,
        };
        if let Some(size) = self.size.get() {
            size.area_ended(optimal, need, bytes(spilled), grantee.spiller.time());
        }
    }

    /// Whether all areas can have what they want with no look at the other components, if none was short before.
    fn is_settled(&self, state: &GrantsState) -> bool {
        let ((wanted, target), granted) = (state.stated, narrow(state.table.sums.wanted));
        granted <= state.room && granted.abs_diff(wanted) <= wanted / DRIFT_PART && target == self.target()
    }

    /// Tells `Sizes` what the areas want, and learns their room. It lets go of the lock meanwhile.
    fn restate<'a>(&'a self, mut state: LockedGrants<'a>) -> LockedGrants<'a> {
        let Some(size) = self.size.get() else { return state };
        // Caches are not evicted for a sort that would spill even with the whole budget.
        let budget = self.instance.target().min(self.instance.limit());
        let useful = |state: &mut GrantsState| state.table.useful(budget, state.room);
        let mut wanted = useful(&mut state);
        // If the areas have changed meanwhile, this thread may have overtaken a newer statement.
        for _ in 0..RESTATEMENTS {
            let (held, rigid) = (state.table.held().0, narrow(state.table.sums.rigid_wanted));
            drop(state);
            let room = size.demand(held, wanted, rigid);
            state = self.lock();
            (state.room, state.stated) = (room, (wanted, size.get()));
            wanted = useful(&mut state);
            if wanted == state.stated.0 {
                break;
            }
        }
        state
    }

    /// Lowers the room to what the target and the aggregate limit leave now.
    fn trim_room(&self, state: &mut GrantsState) {
        state.room = state.room.min(self.target());
        if self.aggregate.limit() != NO_LIMIT {
            let others = self.aggregate.total().saturating_sub(state.table.held().0);
            state.room = state.room.min(self.aggregate.limit().saturating_sub(others));
        }
    }

    fn share_out(&self, state: &mut GrantsState, asker: Option<&Grantee>) {
        let (reviews, taken) = (state.table.reviews, state.table.sums.taken);
        self.trim_room(state);
        state.table.share_out(state.room, asker);
        // Only a review, or room that has come free, can help a waiter.
        if state.waiters != 0 && (state.table.reviews != reviews || state.table.sums.taken < taken) {
            self.changed.notify_all();
        }
    }

    /// Changes what an area asks for, and brings its grant as near to that as it can be.
    pub(super) fn ask(&self, grantee: &Grantee, request: Request) {
        let thread = bookkeeping(|| std::thread::current().id());
        let mut state = self.lock();
        let (before, was_short) = (state.table.row(grantee).demand, state.table.sums.short != 0);
        let optimal = request.optimal.unwrap_or(before.optimal).max(request.needed);
        let demand = Demand { optimal, cap: request.cap, appetite: request.appetite.unwrap_or(before.appetite) };
        state.table.set_demand(grantee, demand);
        state.table.set_thread(grantee, thread);
        if grantee.fixed.is_some() {
            return;
        }
        state.table.observe(grantee);
        if !was_short && self.is_settled(&state) {
            return state.table.satisfy(grantee);
        }
        state = self.restate(state);
        let grows_rigid =
            demand.appetite == Appetite::Rigid && demand.want() > grantee.grant().max(grantee.owner.total());
        let possible =
            |state: &GrantsState| !grows_rigid || narrow(state.table.sums.rigid_wanted) <= state.room.max(LEAST_BOUND);
        let ask_for = |state: &mut GrantsState, optimal| {
            state.table.set_demand(grantee, Demand { optimal, ..state.table.row(grantee).demand });
        };
        if !possible(&state) {
            ask_for(&mut state, before.optimal.max(request.needed));
        }
        // Nobody is made to spill for a request that could not be met anyway.
        if possible(&state) {
            self.share_out(&mut state, Some(grantee));
            state = self.wait(state, grantee, &request);
            if !grows_rigid || grantee.grant() >= request.needed {
                return;
            }
        }
        ask_for(&mut state, before.optimal);
        self.share_out(&mut self.restate(state), Some(grantee));
    }

    /// Waits while what the area needs and is due is held by others, which have been told to spill.
    fn wait<'a>(&'a self, mut state: LockedGrants<'a>, grantee: &Grantee, request: &Request) -> LockedGrants<'a> {
        let start = Instant::now();
        let mut looked = start;
        loop {
            let &GrantRow { due, thread, demand, .. } = state.table.row(grantee);
            // One that can spill does so, sooner than wait for its own thread or for a known sleeper.
            let worth_it = demand.appetite == Appetite::Rigid || state.table.has_laggard_beside(thread);
            if grantee.grant() >= request.needed || due < request.needed || !worth_it {
                return state;
            }
            if start.elapsed() >= request.patience {
                if !request.patience.is_zero() {
                    state.table.give_up_on_laggards();
                }
                return state;
            }
            let reviews = state.table.reviews;
            let timed_out;
            state.waiters += 1;
            (state, timed_out) = self.changed.wait_for(state, POLL);
            state.waiters -= 1;
            // A review by any thread has looked for this waiter too.
            if state.table.reviews == reviews {
                if timed_out || looked.elapsed() >= POLL {
                    state.table.call_for_review();
                }
                self.share_out(&mut state, Some(grantee));
            }
            if state.table.reviews != reviews {
                looked = Instant::now();
            }
        }
    }

    /// What the area has said that it needs, and what all areas may hold.
    pub(super) fn standing(&self, grantee: &Grantee) -> (usize, usize) {
        let state = self.lock();
        (state.table.row(grantee).demand.optimal, state.room)
    }

    pub(super) fn area_stats(&self, grantee: &Grantee) -> WorkAreaStats {
        describe(grantee, self.standing(grantee).0)
    }

    pub(super) fn stats(&self, temp: TempStats) -> PgaStats {
        let state = self.lock();
        let areas = state.table.rows().iter().map(|entry| describe(&entry.grantee, entry.demand.optimal)).collect();
        let bound = Some(state.table.bound).filter(|_| state.table.sums.short != 0);
        let [optimal, one_pass, multi_pass] =
            [Passes::Optimal, Passes::OnePass, Passes::MultiPass].map(|passes| state.ended[passes as usize]);
        let bound = bound.map(|bound| bound.min(state.room.max(LEAST_BOUND)));
        PgaStats { target: self.target(), bound, areas, optimal, one_pass, multi_pass, temp }
    }
}

fn describe(grantee: &Grantee, expected: usize) -> WorkAreaStats {
    let Grantee { name, owner, fixed, spiller, .. } = grantee;
    WorkAreaStats {
        name: name.to_string(),
        automatic: fixed.is_none(),
        expected,
        granted: grantee.grant().min(owner.limit()),
        used: Account::used(owner),
        peak: owner.peak(),
        spilled: spiller.spilled(),
        temp_used: spiller.usage.used(),
        passes: spiller.passes(),
    }
}

impl Reclaim for Grants {
    fn reclaimable(&self) -> usize {
        self.lock().table.held().1
    }

    /// Only an area's own operator can spill it, so this lowers the grants and frees nothing yet.
    fn reclaim(&self, _: usize) -> usize {
        self.share_out(&mut self.lock(), None);
        0
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use crate::budget::effort::visits_each;
    use crate::{Config, Instance, KIB, MIB, Sorter};

    /// The visits for each of `count` sorts that are open at once, and want several times the target together.
    fn visits_for_each_of(count: usize) -> f64 {
        let memory = Instance::new(Config::new().pga_target(4 * MIB)).unwrap();
        visits_each(count, || {
            let open = |_| Sorter::new(memory.work_area("one of many").open().unwrap());
            let mut sorts: Vec<_> = (0..count).map(open).collect();
            (0..48).for_each(|round| sorts.iter_mut().for_each(|sort| sort.push(&[round; KIB]).unwrap()));
            sorts.into_iter().for_each(|sort| drop(sort.finish().unwrap()));
        })
    }

    #[test]
    fn a_sort_among_thousands_costs_what_one_among_hundreds_does() {
        let [few, many] = [300, 3000].map(visits_for_each_of);
        println!("{few} and {many} visits");
        assert!(many <= 2.0 * few);
    }
}
