//! Parameter files: `name = value` lines, as any editor saves them.

use std::fmt::{self, Write};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::str::FromStr;

use super::builder;
use super::builder::{Config, excerpt, invalid};
use super::table::{ALL, COUNT, Id};
use super::value::Value;
use crate::error::Error;
use crate::units::MIB;

const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];

/// The bytes of a file, or `None` if it has more than 1 MiB.
pub(crate) fn read_small(path: &Path) -> std::io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MIB as u64 + 1).read_to_end(&mut bytes)?;
    Ok((bytes.len() <= MIB).then_some(bytes))
}

/// Decodes UTF-8 or UTF-16. What is neither becomes U+FFFD, which only a comment may have.
fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    // Without a mark, UTF-16 shows by the zero bytes of its ASCII letters.
    let zeros = |skip| bytes.iter().skip(skip).step_by(2).filter(|&&byte| byte == 0).count();
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("is UTF-32: save it as UTF-8"),
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ if zeros(1) > bytes.len() / 4 => u16::from_le_bytes,
        _ if zeros(0) > bytes.len() / 4 => u16::from_be_bytes,
        _ => return Ok(String::from_utf8_lossy(bytes).into_owned()),
    };
    match bytes.as_chunks() {
        (pairs, []) => Ok(String::from_utf16_lossy(&pairs.iter().copied().map(unit).collect::<Vec<_>>())),
        _ => Err("is UTF-16 that was cut short: save it again"),
    }
}

fn trim(text: &str) -> &str {
    // Joined files have marks in the middle, and old editors leave a Ctrl-Z at the end.
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}'))
}

fn is_comment(text: &str) -> bool {
    text.is_empty() || ["#", ";", "//", "--"].iter().any(|start| text.starts_with(start))
}

/// The value at the start of `text`, without its quotes and its comment.
fn value_of(text: &str) -> Result<&str, &'static str> {
    if let Some((rest, close)) = QUOTES.iter().find_map(|&(open, close)| Some((text.strip_prefix(open)?, close))) {
        let (value, rest) = rest.split_once(close).ok_or("the closing quote is missing")?;
        return if is_comment(trim(rest)) { Ok(value) } else { Err("there is text after the closing quote") };
    }
    let after_space = text.char_indices().filter(|(_, c)| c.is_whitespace()).map(|(at, c)| at + c.len_utf8());
    let end =
        [0].into_iter().chain(after_space).find(|&at| is_comment(&text[at..]) && !(at == 0 && text.starts_with('/')));
    Ok(trim(&text[..end.unwrap_or(text.len())]))
}

/// The setting on a line that is not a comment.
fn setting(line: &str) -> Result<(Id, Value), String> {
    let Some((name, rest)) = line.split_once('=') else {
        return Err(format!("write `name = value`, not {}", excerpt(line)));
    };
    let id = builder::find(value_of(trim(name))?)?;
    let text = value_of(trim(rest)).map_err(|reason| format!("{}: {reason}", id.name()))?;
    if text.contains(['\u{fffd}', '\0']) {
        return Err(format!("the value of {} is not UTF-8 or UTF-16: save the file as UTF-8", id.name()));
    }
    Ok((id, builder::parse(id, text)?))
}

fn parse_lines(text: &str) -> Result<Config, String> {
    let (mut config, mut lines) = (Config::new(), [0; COUNT]);
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n");
    for (number, line) in (1..).zip(text.split(['\n', '\r']).map(trim)).filter(|(_, line)| !is_comment(line)) {
        let (id, value) = setting(line).map_err(|reason| format!("line {number}: {reason}"))?;
        let earlier = config.values[id as usize].take();
        config = config.with(id, value);
        if earlier.is_some() && earlier != config.values[id as usize] {
            let (name, first) = (id.name(), lines[id as usize]);
            return Err(format!("line {number}: {name} has another value on line {first}; remove one of them"));
        }
        lines[id as usize] = number;
    }
    Ok(config)
}

impl Config {
    /// Reads a file of `name = value` lines, in UTF-8 or UTF-16.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("granule-config-{}", std::process::id()));
    /// std::fs::write(&path, "# The budget of the service\nmemory_target = 512M\n")?;
    /// let config = granule::Config::from_file(&path)?;
    /// granule::instance().configure(config)?;
    /// # std::fs::remove_file(path)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// If the file cannot be read or is over 1 MiB, or if a line is wrong. The error then names that line.
    #[doc(alias = "PFILE")]
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::read(path.as_ref())
    }

    fn read(path: &Path) -> Result<Self, Error> {
        let name = path.display();
        let bytes = read_small(path).map_err(|cause| Error::io(format_args!("cannot read {name}"), cause))?;
        let text = bytes.ok_or("is over 1 MiB, so it is not a parameter file").and_then(|bytes| decode(&bytes));
        let text = text.map_err(|reason| invalid(format_args!("{name} {reason}")))?;
        parse_lines(&text).map_err(|reason| invalid(format_args!("{name}, {reason}")))
    }
}

/// Reads the text of a parameter file.
impl FromStr for Config {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse_lines(text).map_err(invalid)
    }
}

/// Writes the text of a parameter file.
impl fmt::Display for Config {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (id, text) in ALL.iter().filter_map(|&id| Some((id, self.text(id)?))) {
            write!(out, "{} = ", id.name())?;
            match QUOTES.iter().find(|(_, close)| !text.contains(*close)) {
                Some((open, close)) if value_of(trim(&text)) != Ok(&text) => write!(out, "{open}{text}{close}")?,
                _ => out.write_str(&text)?,
            }
            out.write_char('\n')?;
        }
        Ok(())
    }
}
