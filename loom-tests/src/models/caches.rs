//! Pins, loads and evictions of caches.
