//! The things that are compared: each is a binary and a mode to run it in.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use peers::inputs;

use crate::Result;

pub const SYSTEM: &str = "system";
pub const GRANULE: &str = "granule";
pub const BESIDE: &str = "granule-beside";
pub const INSIDE: &str = "granule-inside";

const PEERS: [&str; 6] = [SYSTEM, "mimalloc", "jemalloc", "snmalloc", "tcmalloc", "rusty_alloc"];

/// Where granule's work runs in relation to a session.
#[derive(Clone, Copy)]
pub enum Mode {
    NoOwner,
    Beside,
    Inside,
}

impl Mode {
    /// The name of this package's own build in this mode.
    pub fn contender(self) -> &'static str {
        match self {
            Self::NoOwner => GRANULE,
            Self::Beside => BESIDE,
            Self::Inside => INSIDE,
        }
    }

    fn flag(self) -> Option<&'static str> {
        match self {
            Self::NoOwner => None,
            Self::Beside => Some("--beside"),
            Self::Inside => Some("--inside"),
        }
    }
}

pub enum Kind {
    /// Another allocator. Only these are rivals.
    Peer,
    Granule(Mode),
    /// Another build of `on-granule`.
    Build(PathBuf, Mode),
}

pub struct Contender {
    pub name: String,
    pub kind: Kind,
}

impl Contender {
    /// The peers, and granule in each mode.
    pub fn standard() -> Vec<Self> {
        let peers = PEERS.map(|name| Self { name: name.into(), kind: Kind::Peer });
        let modes = [Mode::NoOwner, Mode::Beside, Mode::Inside];
        let modes = modes.map(|mode| Self { name: mode.contender().into(), kind: Kind::Granule(mode) });
        peers.into_iter().chain(modes).collect()
    }

    /// Parses `NAME=PATH` or `NAME=PATH:MODE`.
    pub fn other_build(text: &str) -> Result<Self> {
        let (name, rest) = text.split_once('=').ok_or("--also needs NAME=PATH or NAME=PATH:MODE")?;
        if name.is_empty() || name.contains(|it: char| it == ',' || it.is_whitespace()) {
            return Err(format!("--also needs a name with no comma or space, not `{name}`").into());
        }
        let (path, mode) = match rest.rsplit_once(':') {
            Some((path, "none")) => (path, Mode::NoOwner),
            Some((path, "beside")) => (path, Mode::Beside),
            Some((path, "inside")) => (path, Mode::Inside),
            _ => (rest, Mode::NoOwner),
        };
        let found = std::fs::canonicalize(path);
        let path =
            found.map_err(|error| format!("cannot find {path} ({error}); the modes are none, beside, inside"))?;
        Ok(Self { name: name.into(), kind: Kind::Build(path, mode) })
    }

    pub fn is_peer(&self) -> bool {
        matches!(self.kind, Kind::Peer)
    }

    /// The binary that Cargo builds for it, if it is one of this package's.
    pub fn target(&self) -> Option<String> {
        match self.kind {
            Kind::Peer => Some(format!("on-{}", self.name)),
            Kind::Granule(_) => Some("on-granule".into()),
            Kind::Build(..) => None,
        }
    }

    /// The command that runs it, under the program and arguments of `wrapper` if there are any.
    pub fn command(&self, profile: &str, wrapper: &[OsString]) -> Result<Command> {
        let built = inputs::target_folder()?.join(profile).join(self.target().unwrap_or_default());
        let (binary, flag) = match &self.kind {
            Kind::Peer => (&built, None),
            Kind::Granule(mode) => (&built, mode.flag()),
            Kind::Build(path, mode) => (path, mode.flag()),
        };
        let words = [wrapper, &[binary.into()]].concat();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args(flag).env(inputs::FOLDER_VARIABLE, inputs::folder()?);
        Ok(command)
    }
}
