//! The events of the `tracing` feature.

/// Something that an operator should hear of.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "tracing"), allow(dead_code, reason = "only the events read the figures"))]
pub(crate) enum Incident {
    Shed { cause: &'static str },
    Ended { used: usize },
    OverLimit { peak: usize },
    Overflowed { bytes: usize },
    Stalled { used: usize },
}

/// Emits the event. That runs the user's subscriber, so no lock may be held.
#[cfg(feature = "tracing")]
pub(crate) fn tell(session: &str, incident: Incident) {
    use tracing::warn;

    let emit = || match incident {
        Incident::Shed { cause } => warn!(target: "granule", event = "shed", session, cause, "a session was shed"),
        Incident::Ended { used } => {
            warn!(target: "granule", event = "ended", session, used, "a session was ended to make room");
        }
        Incident::OverLimit { peak } => {
            warn!(target: "granule", event = "over_limit", session, peak, "a session passed its limit");
        }
        Incident::Overflowed { bytes } => {
            warn!(target: "granule", event = "overflowed", session, bytes, "a session went on in the overflow file");
        }
        Incident::Stalled { used } => {
            warn!(target: "granule", event = "stalled", session, used, "a stalled session was resumed without room");
        }
    };
    crate::heap::outside(|| crate::error::with_reserve(|| crate::error::contained(emit)));
}

#[cfg(not(feature = "tracing"))]
pub(crate) fn tell(_: &str, _: Incident) {}
