//! Pins of blocks against write-back and eviction.
