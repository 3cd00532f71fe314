//! Estimates of what a cache would miss at other sizes.
