//! The values of parameters, from text and back to it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::size::{parse_size, parse_wide, scale, split_unit};
use crate::units::{KIB, MIB};

/// A share is kept in billionths.
pub(super) const WHOLE: u64 = 1_000_000_000;
/// What separates paths in a list, as in `PATH`.
const SEPARATOR: char = if cfg!(windows) { ';' } else { ':' };

/// How a parameter is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// A size, or a share of the machine or container.
    Budget,
    /// The same, or `none`.
    Limit,
    /// A size, a share of the memory target, or `none`, for which 0 stands too.
    Part,
    /// A size that may be small.
    Bytes,
    /// A size on disk, or `none`.
    Disk,
    Count,
    Switch,
    /// One of some choices, each with its spellings.
    Choice(&'static [&'static [&'static str]]),
    Time,
    Text,
    Path,
    Paths,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Value {
    /// Back to the default.
    Default,
    /// Bytes, a count, a switch, or the number of a choice.
    Number(u64),
    /// A share of the memory target, or for a target or a limit, of the container's or the machine's memory.
    Share(u64),
    Time(Duration),
    Text(String),
    Paths(Vec<PathBuf>),
}

impl Value {
    /// A size or a count. A share is one of `whole`.
    pub(crate) fn amount(&self, whole: usize) -> Option<usize> {
        match self {
            Self::Share(share) => Some((whole as u128 * u128::from(*share) / u128::from(WHOLE)) as usize),
            Self::Number(number) => Some((*number).try_into().unwrap_or(usize::MAX)),
            _ => None,
        }
    }
}

impl Form {
    /// The error says what is wrong.
    pub(super) fn parse(self, text: &str) -> Result<Value, String> {
        let is = |word: &str| text.eq_ignore_ascii_case(word);
        let optional = matches!(self, Self::Limit | Self::Part | Self::Disk | Self::Path);
        if is("default") || optional && (is("none") || is("unlimited")) {
            return Ok(Value::Default);
        }
        let number = match self {
            Self::Budget | Self::Limit | Self::Part if text.ends_with('%') => {
                return Ok(Value::Share(parse_size(text, WHOLE as usize)? as u64));
            }
            Self::Bytes | Self::Disk if text.ends_with('%') => {
                return Err("write a size such as 64M, not a share".into());
            }
            Self::Budget | Self::Limit | Self::Part | Self::Bytes | Self::Disk => self.parse_bytes(text)?,
            Self::Count => text.parse().map_err(|_| "write a whole number, with no separators")?,
            Self::Switch => parse_switch(text)?.into(),
            Self::Choice(choices) => {
                let word = text.to_ascii_lowercase().replace(['-', ' '], "_");
                let names = || choices.iter().map(|spellings| spellings[0]).collect::<Vec<_>>().join(", ");
                let choice = choices.iter().position(|spellings| spellings.contains(&&*word));
                choice.ok_or_else(|| format!("write one of {}", names()))? as u64
            }
            Self::Time if is("off") => return Ok(Value::Time(Duration::ZERO)),
            Self::Time => return Ok(Value::Time(parse_time(text)?)),
            Self::Text => return Ok(Value::Text(text.into())),
            Self::Path => return Ok(Value::Paths(vec![text.into()])),
            Self::Paths if text.contains([',', if cfg!(windows) { ',' } else { ';' }]) => {
                return Err(format!("it may be one folder or several: separate folders with `{SEPARATOR}`"));
            }
            Self::Paths => {
                let paths = text.split(SEPARATOR).map(str::trim).filter(|path| !path.is_empty());
                return Ok(Value::Paths(paths.map(PathBuf::from).collect()));
            }
        };
        Ok(Value::Number(number))
    }

    fn parse_bytes(self, text: &str) -> Result<u64, &'static str> {
        let bytes = if self == Self::Disk { parse_wide(text, 0)? } else { parse_size(text, 0)? as u64 };
        let least = if self == Self::Bytes { KIB } else { MIB };
        if text.bytes().all(|byte| byte.is_ascii_digit()) && (1..least as u64).contains(&bytes) {
            return Err("that is a count of bytes, and very small: add a unit, as in 64K or 512M");
        }
        Ok(bytes)
    }

    /// Writes a value so that it reads back the same.
    pub(super) fn show(self, value: &Value, out: &mut dyn fmt::Write) -> fmt::Result {
        match (self, value) {
            (_, Value::Default) => out.write_str("default"),
            (Self::Switch, Value::Number(on)) => out.write_str(if *on == 0 { "off" } else { "on" }),
            (Self::Choice(choices), Value::Number(choice)) => out.write_str(choices[*choice as usize][0]),
            (Self::Count, Value::Number(count)) => write!(out, "{count}"),
            (_, Value::Number(bytes)) => {
                let power = if *bytes == 0 { 0 } else { (bytes.trailing_zeros() / 10).min(4) };
                write!(out, "{} {}", bytes >> (10 * power), ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
            }
            (_, Value::Share(share)) => {
                let hundredth = WHOLE / 100;
                let percent = format!("{}.{:07}", share / hundredth, share % hundredth);
                write!(out, "{}%", percent.trim_end_matches('0').trim_end_matches('.'))
            }
            (_, Value::Time(time)) if time.subsec_nanos().is_multiple_of(1_000_000) => {
                write!(out, "{} ms", time.as_millis())
            }
            (_, Value::Time(time)) => write!(out, "{}.{:06} ms", time.as_millis(), time.subsec_nanos() % 1_000_000),
            (_, Value::Text(text)) => out.write_str(text),
            (_, Value::Paths(paths)) => paths.iter().enumerate().try_for_each(|(index, path)| {
                if index != 0 {
                    out.write_char(SEPARATOR)?;
                }
                write!(out, "{}", path.display())
            }),
        }
    }
}

/// This does not allocate.
pub(super) fn parse_switch(text: &str) -> Result<bool, &'static str> {
    let is_one_of = |words: [&str; 4]| words.iter().any(|word| word.eq_ignore_ascii_case(text.trim()));
    match (is_one_of(["on", "true", "yes", "1"]), is_one_of(["off", "false", "no", "0"])) {
        (false, false) => Err("write on or off"),
        (on, _) => Ok(on),
    }
}

fn parse_time(text: &str) -> Result<Duration, &'static str> {
    const FORM: &str = "write a time such as 250ms, 1.5s or 2min, or 0";
    let (number, unit) = split_unit(text).ok_or(FORM)?;
    let nanoseconds = match &*unit.to_ascii_lowercase() {
        "" if number == "0" => 0,
        "ms" => 1_000_000,
        "s" | "sec" => 1_000_000_000,
        "min" => 60_000_000_000,
        _ => return Err(FORM),
    };
    scale(number, nanoseconds, 1).map(Duration::from_nanos).ok_or(FORM)
}
