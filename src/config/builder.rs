//! A set of parameters, and the methods that set and read them.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::Tuning;
use super::startup::LEAST_SIZE;
use super::table::{ALL, COUNT, each_parameter};
use super::value::{Form, Value};
use crate::config::Id;
use crate::error::{Error, ErrorKind};
use crate::units::Bytes;

/// Settings for an [`Instance`](crate::Instance): a new one, or one that is running.
///
/// ```
/// use granule::{Config, Instance, MIB};
///
/// let tenant = Instance::new(Config::new().name("acme").target(64 * MIB).limit(96 * MIB))?;
/// tenant.configure("shared_pool_size = 16M  # at least".parse()?)?;
/// assert_eq!(tenant.config().get("shared_pool_size").unwrap(), "16 MiB");
/// # Ok::<(), granule::Error>(())
/// ```
///
/// A `Config` parses from the text of a parameter file, and prints as such text. Some sizes are unset by default.
/// Giving 0 for one of those unsets it again, unless it is a limit or a quota.
#[derive(Clone, PartialEq, Eq)]
#[must_use]
pub struct Config {
    pub(super) values: Box<[Option<Value>; COUNT]>,
}

pub(crate) fn invalid(message: impl fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, message)
}

/// The start of a user's text, quoted and safe to print.
pub(super) fn excerpt(text: &str) -> String {
    let end = text.char_indices().nth(60).map_or(text.len(), |(at, _)| at);
    format!("{:?}{}", &text[..end], if end < text.len() { "..." } else { "" })
}

pub(super) fn find(name: &str) -> Result<Id, String> {
    Id::find(name).map_err(|(id, _)| format!("{} is not a parameter; the nearest is {}", excerpt(name), id.name()))
}

pub(super) fn parse(id: Id, text: &str) -> Result<Value, String> {
    let parsed = match text.trim() {
        "" => Err("the value is missing: give one, or write `default`".into()),
        trimmed => id.parameter().form.parse(if id == Id::Name { text } else { trimmed }),
    };
    parsed.map_err(|reason| format!("{} = {}: {reason}", id.name(), excerpt(text)))
}

impl Config {
    /// What one takes on the heap.
    pub(crate) const BYTES: usize = size_of::<[Option<Value>; COUNT]>();

    /// A `Config` with no parameter set. With it, a new instance gets the defaults, and a running one stays as it is.
    pub fn new() -> Self {
        Self { values: Box::new([const { None }; COUNT]) }
    }

    /// Sets a parameter by its name, as a line of a file would. The value `default` undoes a setting.
    ///
    /// ```
    /// use granule::{Config, MIB};
    ///
    /// assert_eq!(Config::new().set("memory_target", "512M")?, Config::new().target(512 * MIB));
    /// assert!(Config::new().set("memory_target", "plenty").is_err());
    /// # Ok::<(), granule::Error>(())
    /// ```
    ///
    /// # Errors
    /// If there is no such parameter, or the value does not suit it.
    pub fn set(self, name: &str, value: &str) -> Result<Self, Error> {
        let id = find(name).map_err(invalid)?;
        Ok(self.with(id, parse(id, value).map_err(invalid)?))
    }

    /// The value of a parameter, written as in a parameter file. `None` if it is not set, or if no parameter has this
    /// name.
    ///
    /// ```
    /// let config = granule::Config::new().target(64 * granule::MIB);
    /// assert_eq!(config.get("memory_target").unwrap(), "64 MiB");
    /// assert_eq!(config.get("memory_limit"), None);
    /// ```
    pub fn get(&self, name: &str) -> Option<String> {
        self.text(Id::find(name).ok()?)
    }

    pub(super) fn text(&self, id: Id) -> Option<String> {
        let mut text = String::new();
        id.parameter().form.show(self.values[id as usize].as_ref()?, &mut text).ok()?;
        Some(text)
    }

    pub(crate) fn with(mut self, id: Id, value: Value) -> Self {
        let none = match &value {
            Value::Number(number) | Value::Share(number) => *number == 0 && id.parameter().form == Form::Part,
            Value::Paths(paths) => paths.is_empty(),
            _ => false,
        };
        self.values[id as usize] = Some(if none { Value::Default } else { value });
        self
    }

    /// These settings after `changes`.
    pub(crate) fn merged(&self, changes: &Self) -> Self {
        let mut merged = self.clone();
        for (value, change) in merged.values.iter_mut().zip(&*changes.values).filter(|(_, change)| change.is_some()) {
            *value = change.clone().filter(|change| *change != Value::Default);
        }
        merged
    }

    pub(crate) fn value(&self, id: Id) -> Option<&Value> {
        self.values[id as usize].as_ref()
    }

    pub(crate) fn number(&self, id: Id) -> Option<u64> {
        if let Some(Value::Number(number)) = self.value(id) { Some(*number) } else { None }
    }

    /// A size or a count. A share is one of `whole`.
    pub(crate) fn amount(&self, id: Id, whole: usize) -> Option<usize> {
        self.value(id)?.amount(whole)
    }

    /// Refuses a limit under which the process would abort at once. A share is one of `whole`.
    pub(crate) fn check_process_limit(&self, whole: usize) -> Result<(), Error> {
        let Some(limit) = self.amount(Id::Limit, whole).filter(|&limit| limit < LEAST_SIZE) else { return Ok(()) };
        let (limit, least) = (Bytes(limit), Bytes(LEAST_SIZE));
        Err(invalid(format_args!("memory_limit cannot be {limit}; the least limit for the process is {least}")))
    }

    pub(crate) fn time(&self, id: Id) -> Option<Duration> {
        if let Some(Value::Time(time)) = self.value(id) { Some(*time) } else { None }
    }

    pub(crate) fn paths(&self, id: Id) -> &[PathBuf] {
        if let Some(Value::Paths(paths)) = self.value(id) { paths } else { &[] }
    }

    pub(crate) fn instance_name(&self) -> Option<&str> {
        if let Some(Value::Text(name)) = self.value(Id::Name) { Some(name) } else { None }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map().entries(ALL.iter().filter_map(|&id| Some((id.name(), self.text(id)?)))).finish()
    }
}

/// Makes a method of [`Config`] for each row of the table that has one.
macro_rules! methods {
    ($($id:ident $name:ident $oracle:tt $form:expr, $default:literal, $meaning:literal
        $(, fn $method:ident($argument:ident: $type:ty) => $value:expr)?;)+) => {
        impl Config {
            $(methods!(@builder $id $name $oracle $default $meaning $($method($argument: $type) => $value)?);)+
        }
    };
    (@builder $id:ident $name:ident $oracle:literal $default:literal $meaning:literal) => {};
    (@builder $id:ident $name:ident "" $default:literal $meaning:literal $($rest:tt)+) => {
        methods!(@method [] $id $name $default $meaning $($rest)+);
    };
    (@builder $id:ident $name:ident $oracle:literal $default:literal $meaning:literal $($rest:tt)+) => {
        methods!(@method [#[doc(alias = $oracle)]] $id $name $default $meaning $($rest)+);
    };
    (@method [$(#[$alias:meta])?] $id:ident $name:ident $default:literal $meaning:literal
        $method:ident($argument:ident: $type:ty) => $value:expr) => {
        #[doc = concat!($meaning, "\n\nThe parameter is `", stringify!($name), "`. Default: ", $default, ".")]
        $(#[$alias])?
        pub fn $method(self, $argument: $type) -> Self {
            self.with(Id::$id, $value)
        }
    };
}

each_parameter!(methods);
