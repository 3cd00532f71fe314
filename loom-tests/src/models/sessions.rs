//! Relocation of sessions.
