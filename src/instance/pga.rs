//! The way from an instance to its work areas.
