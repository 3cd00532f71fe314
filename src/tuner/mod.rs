//! Moves granules to where they save the most time.
