//! The way from an instance to its buffer caches and redo buffers.
