//! The settings that the allocator needs before its first block, read without allocating.

use std::ffi::CStr;

use super::size::parse_size;
use super::spelling::{check_variable, ignore};
use super::value::{Value, WHOLE, parse_switch};
use crate::os::{self, Memory};
use crate::units::MIB;

/// A smaller limit would leave the runtime no room to start, and is surely a forgotten unit.
pub(super) const LEAST_SIZE: usize = MIB;

/// The others are read when the process's instance is first used.
pub(super) const VARIABLES: [&CStr; 4] =
    [c"GRANULE_MEMORY_TARGET", c"GRANULE_MEMORY_LIMIT", c"GRANULE_BACKGROUND", c"GRANULE_HUGE_PAGES"];

pub(crate) struct Startup {
    pub(crate) memory: Memory,
    /// `GRANULE_MEMORY_TARGET`.
    pub(crate) target: Option<Value>,
    /// `GRANULE_MEMORY_LIMIT`.
    pub(crate) limit: Option<Value>,
    /// `GRANULE_BACKGROUND`.
    pub(crate) background: Option<bool>,
    /// `GRANULE_HUGE_PAGES`.
    pub(crate) huge_pages: Option<bool>,
}

impl Startup {
    /// Reads the machine and the environment. A bad value gets one line on standard error.
    pub(crate) fn read() -> Self {
        let memory = os::memory();
        os::each_variable(check_variable);
        let is = |text: &str, word: &str| text.trim().eq_ignore_ascii_case(word);
        let target = |text: &str| match is(text, "default") {
            true => Ok(Value::Default),
            false => parse_budget(text, memory.bytes),
        };
        let limit =
            |text: &str| if is(text, "none") || is(text, "unlimited") { Ok(Value::Default) } else { target(text) };
        let switch = |text: &str| if is(text, "default") { Ok(true) } else { parse_switch(text) };
        Self {
            memory,
            target: variable(VARIABLES[0], target),
            limit: variable(VARIABLES[1], limit),
            background: variable(VARIABLES[2], switch),
            huge_pages: variable(VARIABLES[3], switch),
        }
    }
}

/// A size, or a share of `whole`.
fn parse_budget(text: &str, whole: usize) -> Result<Value, &'static str> {
    match parse_size(text, whole)? {
        ..LEAST_SIZE => Err("the least size is 1 MiB: write one such as 512M"),
        _ if text.trim_end().ends_with('%') => Ok(Value::Share(parse_size(text, WHOLE as usize)? as u64)),
        bytes => Ok(Value::Number(bytes as u64)),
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
