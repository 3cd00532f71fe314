//! What a report says about sizes.

use std::time::Duration;

/// The size of a pool, of a buffer cache, of a redo buffer or of the work areas.
///
/// ```
/// for component in granule::instance().report().components {
///     println!("{} uses {} of {} bytes", component.name, component.used, component.size);
/// }
/// ```
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$MEMORY_DYNAMIC_COMPONENTS")]
pub struct ComponentSize {
    /// Its name, such as `shared pool`.
    pub name: String,
    /// Whether the instance may change its size.
    pub tuned: bool,
    /// The bytes that it may hold.
    pub size: usize,
    /// The bytes that it holds.
    pub used: usize,
    /// The size below which it is never shrunk.
    pub floor: usize,
    /// The least size that it has had.
    pub least: usize,
    /// The greatest size that it has had.
    pub greatest: usize,
    /// The bytes that it has yet to give back after its last shrink, because they are in use or pinned.
    pub pending: usize,
    /// Its last resize.
    pub last: Option<Resize>,
}

/// One change of a component's size.
///
/// ```
/// for resize in granule::instance().report().resizes {
///     println!("{}: {} to {} bytes, {:?}", resize.component, resize.from, resize.to, resize.reason);
/// }
/// ```
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias = "V$MEMORY_RESIZE_OPS")]
pub struct Resize {
    /// The time since the instance started.
    pub at: Duration,
    /// The component's name.
    pub component: String,
    /// Its size before.
    pub from: usize,
    /// Its size after.
    pub to: usize,
    /// The cause.
    pub reason: ResizeReason,
}

/// The cause of a [`Resize`].
///
/// ```
/// let resizes = granule::instance().report().resizes;
/// let tuned = resizes.iter().filter(|resize| resize.reason == granule::report::ResizeReason::Tuned);
/// println!("the tuner made {} of the last {} resizes", tuned.count(), resizes.len());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub enum ResizeReason {
    /// A parameter or a call set its size, or made it give way to a size that was set.
    Configured,
    /// It was full, and there was free room.
    Filled,
    /// It did not use the room, which was needed elsewhere.
    Unused,
    /// One component ran short, and another gave way at once.
    Shortage,
    /// The instance or the process passed its target.
    Pressure,
    /// The tuner moved granules to where they save more time.
    Tuned,
    /// It began from the size that an earlier run saved.
    Restored,
}

/// What a cache, or the work areas, would have done with less or more memory.
///
/// The estimates cover all work since the start, but recent work counts most: each step of the tuner forgets an eighth
/// of the evidence, or more once a cache has gone quiet.
///
/// ```
/// for advice in granule::instance().report().advice {
///     let (today, doubled) = (&advice.outcomes[9], &advice.outcomes[19]);
///     println!("twice the memory would save {} {:?}", advice.name, today.time - doubled.time);
/// }
/// ```
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
#[doc(alias("V$DB_CACHE_ADVICE", "V$SHARED_POOL_ADVICE", "V$PGA_TARGET_ADVICE"))]
pub struct Advice {
    /// The cache's name, or `work areas`.
    pub name: String,
    /// Whether this is for the work areas, where [`Outcome::misses`] counts spilled bytes.
    pub spills: bool,
    /// The present size: what the cache holds, or what the work areas may hold.
    pub size: usize,
    /// The estimates for 0.1, 0.2 and so on to 2 times that size.
    pub outcomes: Vec<Outcome>,
}

/// The estimate for one size, in an [`Advice`].
///
/// ```
/// for advice in granule::instance().report().advice {
///     let enough = advice.outcomes.iter().find(|outcome| outcome.misses == 0);
///     println!("{} would need {:?} bytes", advice.name, enough.map(|outcome| outcome.size));
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Outcome {
    /// This size divided by the present one.
    pub factor: f64,
    /// The size in bytes.
    pub size: usize,
    /// The misses, or the bytes spilled.
    pub misses: u64,
    /// The time that they would take.
    pub time: Duration,
}
