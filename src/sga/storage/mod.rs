//! The buffer cache and the redo buffer.
