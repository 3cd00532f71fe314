//! The way from an instance to its caches and pools.
