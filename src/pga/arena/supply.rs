//! Where an arena's chunks come from and go to: who pays, the limit, and what is kept for reuse.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::NonNull;

use super::chunk::{ArenaChunk, ChunkList, HEADER};
use crate::budget::effort::note_visits;
use crate::budget::{self, Mode, NO_LIMIT, Refusal, Tag};
use crate::error::with_reserve;
use crate::heap::{self, Owner, Payer};
use crate::pga::WorkArea;

/// A chunk that is larger than needed takes at most this part of what its work area holds.
const WISH_PART: usize = 8;
/// How many of the spare chunks are tried for reuse.
const SPARES_SEARCHED: usize = 16;
/// When there are too many spare chunks, this many of the most recent are preferred to the older ones.
const SPARES_PREFERRED: usize = 2;
/// A chunk up to this size is taken without asking how much room its account has left.
const MODEST: usize = 4 << 10;

/// Who pays for new chunks.
pub(super) enum Sponsor {
    /// The thread that asks.
    Thread,
    /// The thread up to the retained size, and past it the entered owner. The flag says that an
    /// owner may be paying for a chunk, so that none can be kept.
    Scratch(Cell<bool>),
    /// The owner that was entered when the arena was made. It may have gone since.
    Entered(Anchor),
    /// A work area, whose limit is hard.
    Area(WorkArea),
    /// The arena that this is a scope of.
    Outer(Nest),
}

/// A supply that stays where it is while the link can be reached. An enclosing supply is borrowed by the scopes in it,
/// and a scope is linked only from [`ChunkSupply::enter`] to [`ChunkSupply::leave`].
#[derive(Clone, Copy, PartialEq, Eq)]
struct SupplyLink(NonNull<ChunkSupply>);

impl SupplyLink {
    #[inline]
    fn to(supply: &ChunkSupply) -> Self {
        Self(NonNull::from(supply))
    }

    #[inline]
    fn get<'a>(self) -> &'a ChunkSupply {
        // SAFETY: the type's invariant. No scope closes during a method of a supply, and none returns the reference.
        unsafe { self.0.as_ref() }
    }
}

/// A scope's place among the open scopes of its arena.
///
/// The arena, and each scope that has been given a limit, is a *counter*: it counts the chunks of all scopes inside it.
/// A chunk is therefore reported to the counters above it, and not to every enclosing scope.
pub(super) struct Nest {
    root: SupplyLink,
    outer: SupplyLink,
    /// The nearest counter that encloses the scope.
    counter: Cell<SupplyLink>,
    is_counter: Cell<bool>,
    /// The newest scope that is open directly in this one, and the next older one beside this one.
    inner: Cell<Option<SupplyLink>>,
    older: Cell<Option<SupplyLink>>,
}

/// One byte that is charged to an owner. While it lives the owner's tag can be charged, even after
/// the owner has gone: the tag then leads to its instance.
pub(super) struct Anchor {
    tag: Tag,
    block: NonNull<u8>,
}

impl Drop for Anchor {
    fn drop(&mut self) {
        // SAFETY: the block is this value's.
        unsafe { Owner::free(self.block, Layout::new::<u8>()) }
    }
}

impl Sponsor {
    /// Whoever pays for this thread's plain allocations now.
    #[inline]
    pub(super) fn current() -> Self {
        heap::current().and_then(Self::anchor).map_or(Self::Thread, Self::Entered)
    }

    fn anchor(tag: Tag) -> Option<Anchor> {
        let block = with_reserve(|| Payer { tag, mode: Mode::Soft }.allocate(Layout::new::<u8>())).ok()?;
        Some(Anchor { tag, block })
    }
}

/// ```text
/// held = its own chunks + spare_bytes + in a counter, the chunks of the scopes inside it
/// ```
pub(super) struct ChunkSupply {
    pub(super) held: Cell<usize>,
    pub(super) limit: Cell<usize>,
    pub(super) retained: usize,
    /// Empty chunks, the most recently used first. A scope has none.
    spare: ChunkList,
    spare_bytes: Cell<usize>,
    sponsor: Sponsor,
}

impl ChunkSupply {
    #[inline]
    pub(super) const fn new(sponsor: Sponsor, retained: usize) -> Self {
        let (held, spare_bytes) = (Cell::new(0), Cell::new(0));
        Self { held, limit: Cell::new(NO_LIMIT), retained, spare: ChunkList::new(), spare_bytes, sponsor }
    }

    /// The supply of a new scope in this one.
    ///
    /// # Safety
    /// This supply must stay borrowed for as long as the result lives.
    #[inline]
    pub(super) unsafe fn for_scope(&self) -> Self {
        let outer = SupplyLink::to(self);
        let counter = self.nest().filter(|nest| !nest.is_counter.get()).map_or(outer, |nest| nest.counter.get());
        let (root, counter, is_counter) = (SupplyLink::to(self.root()), Cell::new(counter), Cell::new(false));
        let (inner, older) = (Cell::new(None), Cell::new(None));
        Self::new(Sponsor::Outer(Nest { root, outer, counter, is_counter, inner, older }), 0)
    }

    /// Makes a scope known to the scope that encloses it. An arena needs no list of its scopes.
    ///
    /// # Safety
    /// This supply must stay borrowed until [`ChunkSupply::leave`] has been called.
    #[inline]
    pub(super) unsafe fn enter(&self) {
        if let Some((nest, outer)) = self.nests() {
            nest.older.set(outer.inner.replace(Some(SupplyLink::to(self))));
        }
    }

    /// Undoes [`ChunkSupply::enter`]. The scope is the first of its list, unless coroutines have interleaved scopes.
    #[inline]
    pub(super) fn leave(&self) {
        let Some((nest, outer)) = self.nests() else { return };
        let mut links = std::iter::successors(Some(&outer.inner), |link| Some(&link.get()?.get().nest()?.older));
        if let Some(link) = links.find(|link| link.get() == Some(SupplyLink::to(self))) {
            link.set(nest.older.get());
        }
    }

    #[inline]
    fn nest(&self) -> Option<&Nest> {
        match &self.sponsor {
            Sponsor::Outer(nest) => Some(nest),
            _ => None,
        }
    }

    /// For a scope in a scope: its own nest and the enclosing one's.
    #[inline]
    fn nests(&self) -> Option<(&Nest, &Nest)> {
        self.nest().and_then(|nest| Some((nest, nest.outer.get().nest()?)))
    }

    /// This supply, then the counters that enclose it.
    #[inline]
    fn levels(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |supply| Some(supply.nest()?.counter.get().get())).inspect(|_| note_visits(1))
    }

    #[inline]
    fn root(&self) -> &Self {
        self.nest().map_or(self, |nest| nest.root.get())
    }

    /// Visits the scopes inside this one whose chunks a counter above it counts, and it does not.
    fn each_uncounted(&self, mut visit: impl FnMut(&Self, &Nest)) {
        let Some(top) = self.nest().filter(|nest| !nest.is_counter.get()) else { return };
        let mut next = top.inner.get();
        while let Some((scope, nest)) = next.and_then(|link| Some((link.get(), link.get().nest()?))) {
            note_visits(1);
            visit(scope, nest);
            let upward = std::iter::successors(Some(nest), |nest| nest.outer.get().nest());
            let beside = || upward.take_while(|nest| !std::ptr::eq(*nest, top)).find_map(|nest| nest.older.get());
            next = nest.inner.get().filter(|_| !nest.is_counter.get()).or_else(beside);
        }
    }

    /// The bytes of its chunks, and of those of the scopes inside it.
    pub(super) fn used(&self) -> usize {
        let mut used = self.held.get();
        self.each_uncounted(|scope, _| used += scope.held.get());
        used
    }

    pub(super) fn set_limit(&self, bytes: usize) {
        if let Some(nest) = self.nest().filter(|_| bytes != NO_LIMIT) {
            self.held.set(self.used());
            self.each_uncounted(|_, inner| inner.counter.set(SupplyLink::to(self)));
            nest.is_counter.set(true);
        }
        self.limit.set(bytes);
        self.tidy();
    }

    #[inline]
    fn room(&self) -> usize {
        self.limit.get().saturating_sub(self.held.get())
    }

    #[inline]
    fn count(&self, change: isize) {
        self.held.set(self.held.get().wrapping_add_signed(change));
    }

    /// The most that may be added within the limit of every level, if that is at least `need`.
    /// A refusal names no account.
    #[inline]
    fn admit(&self, need: usize) -> Result<usize, Refusal> {
        self.levels().try_fold(NO_LIMIT, |room, level| {
            if level.room() < need {
                level.shed(0);
            }
            match level.room() {
                left if left >= need => Ok(room.min(left)),
                _ => Err(Refusal { requested: need, limit: level.limit.get(), by: Tag::NONE }),
            }
        })
    }

    /// Who pays for `bytes` more. `mode` says how to treat an entered owner's limit.
    #[inline]
    fn payer(&self, bytes: usize, mode: Mode) -> Payer {
        let root = self.root();
        let (tag, mode) = match &root.sponsor {
            Sponsor::Scratch(indebted) if bytes > root.retained.saturating_sub(root.held.get()) => {
                (heap::current().inspect(|_| indebted.set(true)).unwrap_or(Tag::NONE), mode)
            }
            Sponsor::Entered(anchor) => (anchor.tag, mode),
            Sponsor::Area(area) => return Payer { tag: area.owner().tag(), mode: Mode::Hard },
            _ => (Tag::NONE, mode),
        };
        Payer { tag, mode: if tag != Tag::NONE && tag.is_live() { mode } else { Mode::Soft } }
    }

    /// Asks the work area, if there is one, to grant `bytes` more.
    #[inline]
    fn seek_grant(&self, bytes: usize) -> Result<(), Refusal> {
        match &self.root().sponsor {
            Sponsor::Area(area) if area.admit(bytes).is_none() => {
                Err(area.owner().refusal().unwrap_or(Refusal::system(bytes)))
            }
            _ => Ok(()),
        }
    }

    /// A short way to the first chunk of an arena that has no owner. Many arenas need no other.
    #[inline]
    pub(super) fn first(&self, size: usize) -> Option<ArenaChunk> {
        let simple = matches!(self.sponsor, Sponsor::Thread) && self.held.get() == 0 && size <= self.limit.get();
        let chunk = simple.then(|| ArenaChunk::new(size, Payer { tag: Tag::NONE, mode: Mode::Soft }).ok())??;
        self.held.set(size);
        Some(chunk)
    }

    /// A spare chunk of at least `need` bytes.
    #[inline]
    pub(super) fn reuse(&self, need: usize) -> Option<ArenaChunk> {
        let (root, scopes) = (self.root(), || self.levels().filter(|level| level.nest().is_some()));
        if root.spare.is_empty() {
            return None;
        }
        let sizes = need..=scopes().map(Self::room).min().unwrap_or(NO_LIMIT);
        let fits = |[start, end]: [NonNull<u8>; 2]| sizes.contains(&(end.addr().get() - start.addr().get() + HEADER));
        let chunk = root.spare.remove(SPARES_SEARCHED, fits)?;
        root.spare_bytes.set(root.spare_bytes.get() - chunk.size());
        scopes().for_each(|scope| scope.count(chunk.size() as isize));
        Some(chunk)
    }

    /// A new chunk of `wish` bytes, or near a limit of fewer, down to `need`.
    #[inline]
    pub(super) fn obtain(&self, need: usize, wish: usize, mode: Mode) -> Result<ArenaChunk, Refusal> {
        let mut size = wish.min(self.admit(need)?).max(need);
        let payer = self.payer(size, mode);
        if size > need.max(MODEST) && payer.tag != Tag::NONE && payer.tag.is_live() {
            // Room that is only wished for must not be what takes an owner past its limit.
            size = size.min(budget::room(payer.tag) / 2);
            if let Sponsor::Area(area) = &self.root().sponsor {
                // Nor may it make an area spill much sooner.
                size = size.min(area.owner().total() / WISH_PART);
            }
            size = size.max(need).max(MODEST);
        }
        let chunk = self
            .seek_grant(size)
            .and_then(|()| ArenaChunk::new(size, payer))
            .or_else(|_| self.last_resort(need, mode))?;
        self.levels().for_each(|level| level.count(chunk.size() as isize));
        Ok(chunk)
    }

    #[cold]
    fn last_resort(&self, need: usize, mode: Mode) -> Result<ArenaChunk, Refusal> {
        self.root().shed(0);
        self.seek_grant(need)?;
        ArenaChunk::new(need, self.payer(need, mode))
    }

    /// Resizes a chunk of this supply.
    pub(super) fn resize(&self, chunk: &mut ArenaChunk, size: usize) -> Result<(), Refusal> {
        let (before, growth) = (chunk.size(), size.saturating_sub(chunk.size()));
        self.admit(growth)?;
        self.seek_grant(growth)?;
        chunk.resize(size, self.payer(size, Mode::Soft))?;
        self.levels().for_each(|level| level.count(chunk.size() as isize - before as isize));
        Ok(())
    }

    /// Takes back chunks of this supply. It prefers to keep the last of them, and reuses it first.
    #[inline]
    pub(super) fn take_back(&self, chunks: &ChunkList) {
        let root = self.root();
        let bytes = chunks.pour_into(&root.spare);
        root.spare_bytes.set(root.spare_bytes.get() + bytes);
        self.levels().filter(|level| level.nest().is_some()).for_each(|scope| scope.count(-(bytes as isize)));
        match &root.sponsor {
            Sponsor::Scratch(indebted) if indebted.get() => {
                root.shed(0);
                indebted.set(root.held.get() != 0);
            }
            _ => root.tidy(),
        }
    }

    /// Frees the spare chunks that the retained size or the limit has no room for.
    #[inline]
    pub(super) fn tidy(&self) {
        let in_use = self.held.get() - self.spare_bytes.get();
        let keep = self.retained.min(self.limit.get().saturating_sub(in_use));
        if self.spare_bytes.get() > keep {
            self.shed(keep);
        }
    }

    /// Frees spare chunks until they fit into `keep` bytes. It visits those that it frees, and a few that it keeps.
    #[inline(never)]
    fn shed(&self, keep: usize) {
        let (kept, mut count, mut bytes, mut unseen) = (ChunkList::new(), 0, 0, self.spare_bytes.get());
        while bytes + unseen > keep
            && let Some(chunk) = self.spare.pop()
        {
            note_visits(1);
            unseen -= chunk.size();
            if count < SPARES_PREFERRED && chunk.size() <= keep - bytes {
                (count, bytes) = (count + 1, bytes + chunk.size());
                kept.push(chunk);
            }
        }
        kept.pour_into(&self.spare);
        self.count((bytes + unseen) as isize - self.spare_bytes.replace(bytes + unseen) as isize);
    }
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use crate::budget::effort::visits_each;
    use crate::{Arena, MIB};

    /// Nests scopes that each hold a value, and calls `innermost` in the last.
    fn descend(arena: &Arena, depth: usize, innermost: &dyn Fn(&Arena)) {
        arena.scope(|inner| {
            inner.alloc(depth);
            if depth == 1 { innermost(inner) } else { descend(inner, depth - 1, innermost) }
        });
    }

    #[test]
    fn a_scope_thousands_deep_costs_what_one_hundreds_deep_does() {
        let visits = |depth| {
            let arena = Arena::new();
            arena.set_limit(1024 * MIB);
            visits_each(3 * depth, || (0..3).for_each(|_| descend(&arena, depth, &|_| ())))
        };
        let deep = std::thread::Builder::new().stack_size(32 * MIB).spawn(move || [300, 3000].map(visits));
        let [few, many] = deep.unwrap().join().unwrap();
        println!("{few} and {many} visits");
        assert!(many <= 2.0 * few);
    }

    #[test]
    fn a_limit_that_is_set_on_an_outer_scope_holds_for_those_that_are_open_inside_it() {
        let arena = Arena::new();
        arena.scope(|outer| {
            descend(outer, 5, &|inner| {
                // A scope beside the others, which is the newer one.
                outer.scope(|beside| {
                    beside.alloc([0u8; 1000]);
                    let used = outer.used();
                    assert!(used == arena.used() && used > inner.used() + beside.used());
                    outer.set_limit(used);
                    assert_eq!(outer.used(), used);
                    assert!(inner.try_alloc([0u8; 10_000]).is_err() && beside.try_alloc([0u8; 10_000]).is_err());
                });
            });
            assert_eq!(outer.used(), 0);
        });
    }
}
