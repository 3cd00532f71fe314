//! Grants of work areas, and temp extents.
