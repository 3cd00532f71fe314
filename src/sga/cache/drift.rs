//! Keeping a full cache near its maximum in pages while the sizes of its values change.
//!
//! A new value takes the place of an old one only if the two have the same size. When the entries of one size give way to
//! those of another, the few that stay hot would keep all of the old pages in use. So a full cache counts its entries by
//! weight, and remembers for each band of weights how much of it the pages were made for. If too much of that has become
//! *vacant*, the cache evicts the band's entries from the pages that have fewest, hot or not. That frees the pages of their
//! values, and the ones that are loaded again fill the holes in other pages.

use std::collections::BTreeMap;

use super::census::{BANDS, BandWeights, band_of, least_weight};
use super::pages::{A_LOT, KEPT_BY_SURVIVOR, PAGE, is_evictable, order_of};
use super::raw::RawCache;
use super::shard::ShardWriter;
use super::shed::Marked;
use crate::budget::{self, alert};
use crate::heap::{self, bookkeeping};
use crate::reservoir;
use crate::sga::lockfree::Node;

/// A cache takes its census each time that it has evicted this part of its maximum.
const LOOK_PART: usize = 16;
/// This part of the maximum may be vacant. A cache that has more evicts enough to free half of it.
const VACANT_PART: usize = 8;
/// This part of the maximum may be free memory that is still resident.
const GAPS_PART: usize = 12;
/// A band is *thinned* if this part of it is vacant, and more than chance explains. By chance, a count of `n` entries
/// swings by up to [`SWING`] times the square root of `n`.
const THINNED_PART: usize = 8;
const SWING: usize = 8;

impl RawCache {
    /// Notes that the cache has evicted `bytes` to stay within its maximum.
    #[inline]
    pub(super) fn note_turnover(&self, bytes: usize) {
        let max_size = self.max_size();
        if bytes != 0 && max_size >= A_LOT && self.charges.turn_over(bytes, max_size / LOOK_PART) {
            self.follow_drift(max_size);
        }
    }

    #[cold]
    fn follow_drift(&self, max_size: usize) {
        // Large values of mixed sizes leave gaps, which the heap would keep resident. They are the cache's if it is most of that.
        if (max_size / 2..2 * max_size.min(usize::MAX / 2)).contains(&budget::process().total()) {
            reservoir::limit_dirty(max_size / GAPS_PART);
        }
        let mut present = [0; BANDS];
        self.sum(|writer| {
            present.iter_mut().zip(writer.census()).for_each(|(sum, weight)| *sum += weight);
            0
        });
        let vacant = bookkeeping(|| vacancies(self.extents.lock().get_or_insert_with(|| Box::new(present)), &present));
        let (total, allowed) = (vacant.iter().sum::<usize>(), max_size / VACANT_PART);
        // Weights that were stated may stand for memory that is not the heap's.
        if total <= allowed || budget::process().total() <= max_size {
            return;
        }
        let thinned = |band: usize| vacant[band] != 0;
        let extent = total + (0..BANDS).filter(|band| thinned(*band)).map(|band| present[band]).sum::<usize>();
        let mark = alert::ShedMark::now();
        let evicted = self.evict_sparsest(thinned, extent, total - allowed / 2);
        let weight = evicted.iter().sum::<usize>();
        if weight == 0 {
            // The entries are pinned, so the same search would find nothing at the next census either.
            return self.forget_extents();
        }
        // The free pages may be too small for the new values, so they go back to the system.
        heap::trim();
        let freed = mark.shed() as f64 / weight as f64;
        if let Some(extents) = &mut *self.extents.lock() {
            for (extent, evicted) in extents.iter_mut().zip(evicted) {
                *extent = extent.saturating_sub((evicted as f64 * freed.max(1.0)) as usize);
            }
        }
    }

    /// Makes the next census the one that later ones are compared with.
    pub(super) fn forget_extents(&self) {
        *self.extents.lock() = None;
    }

    /// Evicts the entries of the `thinned` bands from the pages that have least of them, until that should have freed
    /// `goal` vacant bytes. `extent` is what all of their pages would hold. Returns the evicted weight by band.
    fn evict_sparsest(&self, thinned: impl Fn(usize) -> bool, extent: usize, goal: usize) -> BandWeights {
        let is_thinned = |node: &Node| is_evictable(node.list()) && band_of(node.weight()).is_some_and(&thinned);
        let mut weights = BTreeMap::new();
        self.scan(|writer, step| {
            writer.visit(
                step,
                |_| true,
                |link, node, _| {
                    if is_thinned(node) {
                        *weights.entry(page_of(link.0.addr().get())).or_insert(0) += node.weight();
                    }
                },
            );
        });
        let (pages, mut marked, mut evicted) =
            (bookkeeping(|| sparsest(weights, extent, goal)), Vec::new(), [0; BANDS]);
        self.scan(|writer, step| {
            marked.clear();
            writer.visit(
                step,
                |address| pages.binary_search(&page_of(address)).is_ok(),
                |link, node, bucket| {
                    marked.extend(is_thinned(node).then(|| Marked {
                        standing: (0, order_of(link)),
                        bucket,
                        shard: step.shard,
                    }));
                },
            );
            let before = writer.census();
            writer.evict_marked(&marked, |_| false);
            let gone = before.into_iter().zip(writer.census()).map(|(before, after)| before - after);
            evicted.iter_mut().zip(gone).for_each(|(sum, gone)| *sum += gone);
        });
        self.collect();
        evicted
    }
}

fn page_of(address: usize) -> usize {
    address / PAGE
}

/// The sorted pages whose entries are to go, out of those that `weights` has. The values of each page's entries are taken
/// to lie in an equal part of `extent`.
fn sparsest(weights: BTreeMap<usize, usize>, extent: usize, mut goal: usize) -> Vec<usize> {
    let (each, mut by_weight) = (extent / weights.len().max(1), Vec::from_iter(weights));
    by_weight.sort_unstable_by_key(|(_, weight)| *weight);
    let is_needed = |(_, weight): &(usize, usize)| {
        let lacking = goal;
        goal = goal.saturating_sub(each.saturating_sub(*weight));
        lacking != 0 && *weight < each
    };
    let mut pages: Vec<_> = by_weight.into_iter().take_while(is_needed).map(|(page, _)| page).collect();
    pages.sort_unstable();
    pages
}

/// Brings the extents up to date with the weights that are `present`, and returns what is vacant in each thinned band.
fn vacancies(extents: &mut BandWeights, present: &BandWeights) -> BandWeights {
    std::array::from_fn(|band| {
        let most_kept = (present[band] / least_weight(band)).saturating_mul(KEPT_BY_SURVIVOR);
        extents[band] = extents[band].min(most_kept).max(present[band]);
        let by_chance = SWING * (extents[band] / least_weight(band)).isqrt() * least_weight(band);
        let least = by_chance.max(extents[band] / THINNED_PART);
        Some(extents[band] - present[band]).filter(|vacant| *vacant >= least).unwrap_or(0)
    })
}

impl ShardWriter<'_> {
    /// The weight of the shard's entries by band. The first call walks them, and the shard keeps count from then on.
    fn census(&mut self) -> BandWeights {
        let state = &mut *self.state;
        state.census.start(state.clock.nodes().map(|node| node.weight()))
    }
}
