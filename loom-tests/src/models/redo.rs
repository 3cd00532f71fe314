//! Appends to the redo ring against its drain.
