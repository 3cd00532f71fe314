//! The walk over every page and block: it counts them for reports, and reconciles them with the
//! accounts.

use super::depot;
use super::local::local;
use super::owner::STATED;
use super::page::Page;
use super::registry::{self, Registry, Sweep};
use super::scope::outside;
use crate::budget::{self, Account, Kind, Row, Tag};
use crate::reservoir::{self, InUse};
use crate::sync::atomic::Ordering::Relaxed;

/// A page or a large block.
#[derive(Clone, Copy)]
struct Piece {
    bytes: usize,
    /// `NONE` for a page of owned blocks, which their owners share, and for a spare extent.
    owner: Tag,
}

/// What the heap holds, in bytes unless it says otherwise.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Census {
    /// The number of pages in each quarter of fullness, emptiest first.
    pub(crate) pages: [usize; 4],
    pub(crate) page_bytes: usize,
    /// Small blocks that are live or in a thread's cache, and the owned ones among them.
    pub(crate) small: usize,
    pub(crate) owned: usize,
    pub(crate) large: usize,
    /// Free extents that the depot keeps.
    pub(crate) spare: usize,
}

pub(crate) fn census() -> Census {
    walk(&registry::lock(), false, |_| ()).0
}

/// Counts the heap, and shows each piece to `visit`, which must not allocate or free.
fn walk(registry: &Registry, check: bool, mut visit: impl FnMut(Piece)) -> (Census, Result<(), &'static str>) {
    let _shards = depot::lock_all(registry.shards());
    let (mut census, mut pages_ok) = (Census::default(), Ok(()));
    let surveyed = reservoir::survey(|holding| {
        let (bytes, owner) = match holding {
            InUse::Huge(huge) => (huge.bytes(), huge.owner()),
            InUse::Extent(extent) => (extent.bytes(), extent.owner()),
        };
        visit(Piece { bytes, owner });
        let page = match holding {
            // SAFETY: the reservoir's lock keeps the extent in use, and its mark says that it is a page.
            InUse::Extent(extent) if !extent.mark().is_large() => unsafe { Page::from_extent(extent) },
            _ if owner == Tag::NONE => return census.spare += bytes,
            _ => return census.large += bytes,
        };
        census.page_bytes += bytes;
        // SAFETY: every shard is locked, and a page's record is written only under a shard's lock.
        let (class, used) = (page.class(), unsafe { page.used() });
        census.pages[(used.saturating_sub(1) * 4 / usize::from(class.shape().blocks)).min(3)] += 1;
        census.small += used * class.size();
        census.owned += if class.is_owned() { used * class.size() } else { 0 };
        // A page with no block in use is on its way into the depot, or out of it.
        if check && used != 0 {
            // SAFETY: as above.
            pages_ok = pages_ok.and(unsafe { page.check() });
        }
    });
    (census, surveyed.and(pages_ok))
}

/// Reconciles the heap with the accounts. Other threads must be idle, and inside no owner.
pub(crate) fn verify() -> Result<(), String> {
    // The background thread may be between two steps of a change.
    let retry = |attempt: u32| {
        std::thread::sleep(std::time::Duration::from_millis(attempt.into()));
        outside(reconcile)
    };
    let attempts = if cfg!(granule_loom) { 1 } else { 20 };
    (1..attempts).fold(outside(reconcile), |result, attempt| result.or_else(|_| retry(attempt)))
}

fn reconcile() -> Result<(), String> {
    let process = Account::process();
    let room = budget::rows(&process).len() + 64;
    let (mut rows, mut found) = (Vec::<Row>::with_capacity(room), Vec::<usize>::with_capacity(room));

    // Nothing allocates from here until the registry is unlocked.
    local().flush();
    let mut registry = registry::lock();
    let caches_empty = registry.sweep(Sweep::Thorough);
    let listed = budget::fill_rows(&process, &mut rows);
    rows.sort_unstable_by_key(|row| row.tag);
    found.resize(rows.len(), 0);
    let mut ownerless = 0;
    let (census, walked) =
        walk(&registry, true, |piece| match rows.binary_search_by_key(&piece.owner.heir(), |row| row.tag) {
            Ok(index) if piece.owner != Tag::NONE => found[index] += piece.bytes,
            _ if piece.owner != Tag::NONE => ownerless += piece.bytes,
            _ => {}
        });
    let (total, stated) = (process.total(), STATED.load(Relaxed));
    drop(registry);

    listed.map_err(|_| "accounts are being opened")?;
    walked?;
    budget::check_sums(&rows)?;
    if total != census.page_bytes + census.large + census.spare || ownerless != 0 {
        return Err(format!(
            "the process is charged {total} bytes, {ownerless} have no owner, and the heap has {census:?}"
        ));
    }
    let mut blocks = 0usize;
    for (row, found) in rows.iter().zip(found) {
        // What an account has beyond its pages and large blocks must be owned blocks.
        match row.held.checked_sub(row.spare + found) {
            Some(rest) if rest == 0 || row.kind != Kind::Thread => {
                blocks = blocks.wrapping_add(rest).wrapping_sub(row.home_credit)
            }
            _ => return Err(format!("{row} has {found} bytes of pages and large blocks, but its account is {row:?}")),
        }
    }
    let expected = census.owned + stated;
    match blocks == expected || (blocks < expected && !caches_empty) {
        true => Ok(()),
        false => Err(format!("the accounts have {blocks} bytes of small blocks, and the pages have {expected}")),
    }
}
