//! The names of variables, and the line for one that is ignored. Nothing here allocates.

use std::fmt::Display;

use super::table::{Id, edits};
use crate::os;

pub(super) const PREFIX: &str = "GRANULE_";
pub(super) const FILE: &str = "GRANULE_PARAMETER_FILE";
/// A name is a misspelling if this many letters are wrong at most, or this part of the right name's letters. A name
/// that is further from all of the crate's belongs to some other program, unless it speaks of memory.
const SLIPS: usize = 2;
const SLIPS_PART: usize = 3;

/// The parameter that a variable of exactly this name sets.
pub(super) fn parameter_of(variable: &str) -> Option<Id> {
    let name = variable.strip_prefix(PREFIX)?;
    let is_exact = name.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_');
    Id::find(name).ok().filter(|_| is_exact)
}

/// Prints a line if a variable seems to be meant for the crate, but has none of its names.
pub(super) fn check_variable(variable: &[u8], value: &[u8]) {
    let Ok(variable) = str::from_utf8(variable) else { return };
    let Some((prefix, name)) = variable.split_at_checked(PREFIX.len()) else { return };
    if !prefix.eq_ignore_ascii_case(PREFIX) || value.is_empty() || variable == FILE || parameter_of(variable).is_some()
    {
        return;
    }
    let (id, distance) = Id::find(name).map_or_else(|nearest| nearest, |id| (id, 0));
    let file = &FILE[PREFIX.len()..];
    let (nearest, distance) = match edits(name.as_bytes(), file) {
        to_file if to_file < distance => (file, to_file),
        _ => (id.name(), distance),
    };
    let speaks_of_memory = name.split('_').any(|word| ["mem", "memory"].iter().any(|it| word.eq_ignore_ascii_case(it)));
    if distance <= SLIPS.max(nearest.len() / SLIPS_PART) || speaks_of_memory {
        let capitals =
            std::fmt::from_fn(|out| nearest.chars().try_for_each(|it| write!(out, "{}", it.to_ascii_uppercase())));
        ignore(variable.as_bytes(), value, format_args!("did you mean {PREFIX}{capitals}?"));
    }
}

/// Says on standard error that a variable is not used.
pub(super) fn ignore(name: &[u8], value: &[u8], reason: impl Display) {
    let (name, value) = (name.escape_ascii(), value[..value.len().min(40)].escape_ascii());
    os::warn(format_args!("{name}=\"{value}\" is ignored: {reason}"));
}
