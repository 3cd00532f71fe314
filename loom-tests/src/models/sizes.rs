//! Transfers of granules between components.
