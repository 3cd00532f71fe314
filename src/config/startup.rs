//! The settings that the allocator needs before its first block, read without allocating.

use std::ffi::CStr;

use super::size::parse_size;
use crate::os::{self, Memory};
use crate::units::MIB;

/// A smaller limit would leave the runtime no room to start, and is surely a forgotten unit.
const LEAST_SIZE: usize = MIB;

/// The others are read when the process's instance is first used.
pub(super) const VARIABLES: [&CStr; 3] = [c"GRANULE_MEMORY_TARGET", c"GRANULE_MEMORY_LIMIT", c"GRANULE_BACKGROUND"];

#[derive(Clone, Copy)]
pub(crate) struct Startup {
    pub(crate) memory: Memory,
    /// `GRANULE_MEMORY_TARGET`.
    pub(crate) target: Option<usize>,
    /// `GRANULE_MEMORY_LIMIT`.
    pub(crate) limit: Option<usize>,
    /// `GRANULE_BACKGROUND`.
    pub(crate) background: Option<bool>,
}

impl Startup {
    /// Reads the machine and the environment. A bad value gets one line on standard error.
    pub(crate) fn read() -> Self {
        let memory = os::memory();
        let size = |text: &str| match parse_size(text, memory.bytes)? {
            ..LEAST_SIZE => Err("it is under 1 MiB: add a unit, as in 512M"),
            bytes => Ok(bytes),
        };
        Self {
            memory,
            target: variable(VARIABLES[0], size),
            limit: variable(VARIABLES[1], size),
            background: variable(VARIABLES[2], parse_switch),
        }
    }

    /// 75% of a container's limit, else 25% of physical memory.
    pub(crate) fn default_target(&self) -> usize {
        self.memory.bytes / 4 * if self.memory.contained { 3 } else { 1 }
    }
}

pub(super) fn parse_switch(text: &str) -> Result<bool, &'static str> {
    let is_one_of = |words: [&str; 4]| words.iter().any(|word| word.eq_ignore_ascii_case(text.trim()));
    match (is_one_of(["on", "true", "yes", "1"]), is_one_of(["off", "false", "no", "0"])) {
        (false, false) => Err("write on or off"),
        (on, _) => Ok(on),
    }
}

fn variable<T>(name: &CStr, parse: impl Fn(&str) -> Result<T, &'static str>) -> Option<T> {
    let read = |value: &[u8]| {
        let parsed = str::from_utf8(value).map_err(|_| "it is not UTF-8").and_then(parse);
        if let Err(reason) = parsed
            && !value.is_empty()
        {
            ignore(name.to_bytes(), value, reason);
        }
        parsed.ok()
    };
    os::env(name, read).flatten()
}

/// Says on standard error that a variable is not used.
pub(super) fn ignore(name: &[u8], value: &[u8], reason: &str) {
    let (name, value) = (name.escape_ascii(), value[..value.len().min(40)].escape_ascii());
    os::warn(format_args!("{name}=\"{value}\" is ignored and the default is used: {reason}"));
}
