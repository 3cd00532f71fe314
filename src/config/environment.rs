//! The process's parameters: the file that `GRANULE_PARAMETER_FILE` names, and `GRANULE_*` over that.

use std::fmt::Display;

use super::Config;
use super::spelling::{FILE, PREFIX, check_variable, ignore, parameter_of};
use super::startup::{Startup, VARIABLES};
use super::table::{ALL, Id};
use super::value::Value;
use crate::error::Error;
use crate::os;

impl Config {
    /// The file and the variables, less whatever keeps them from passing `check`. Nobody could take an error from
    /// here, so each mistake gets one line on standard error.
    pub(crate) fn of_process(startup: &Startup, check: impl Fn(&Self) -> Result<(), Error>) -> Self {
        let (file, variables) = (Self::of_file(startup), Self::of_variables(startup));
        let Err(error) = check(&file.merged(&variables)) else { return file.merged(&variables) };
        let mut left: Vec<Id> = ALL.into_iter().filter(|&id| variables.value(id).is_some()).collect();
        // The table has the target and the limit first, so where two variables contradict each other those two stay.
        for &id in left.iter().rev() {
            let config = file.merged(&variables.without(id));
            if check(&config).is_ok() {
                variables.ignore_variable(id, &error);
                return config;
            }
        }
        // The mistake is the file's, or there are several. A variable may need a later one, so each gets further tries.
        let mut config = check(&file).inspect_err(ignore_file).map_or(Self::new(), |()| file);
        let adding = |config: &Self, id| config.merged(&variables.only(id));
        while let Some(index) = left.iter().position(|&id| check(&adding(&config, id)).is_ok()) {
            config = adding(&config, left.remove(index));
        }
        for id in left {
            check(&adding(&config, id)).unwrap_or_else(|error| variables.ignore_variable(id, &error));
        }
        config
    }

    fn of_file(startup: &Startup) -> Self {
        let file = std::env::var_os(FILE).filter(|path| !path.is_empty()).map(Self::from_file);
        let file = file.and_then(|read| read.inspect_err(ignore_file).ok()).unwrap_or_default();
        match file.check_process_limit(startup.memory.bytes) {
            Ok(()) => file,
            Err(error) => {
                os::warn(format_args!("a line of {FILE} is ignored: {error}"));
                file.without(Id::Limit)
            }
        }
    }

    fn of_variables(startup: &Startup) -> Self {
        let mut config = Self::new();
        for (variable, value) in std::env::vars_os().filter(|(_, value)| !value.is_empty()) {
            let (bytes, raw) = (variable.as_encoded_bytes(), value.as_encoded_bytes());
            if !os::LISTS_VARIABLES {
                check_variable(bytes, raw);
            }
            let was_read = VARIABLES.iter().any(|read| read.to_bytes() == bytes);
            let Some(id) = variable.to_str().and_then(parameter_of).filter(|_| !was_read) else { continue };
            let text = value.to_str().ok_or_else(|| "it is not UTF-8".to_owned());
            match text.and_then(|text| id.parameter().form.parse(text.trim())) {
                Ok(value) => config = config.with(id, value),
                Err(reason) => ignore(bytes, raw, reason),
            }
        }
        config.values[Id::Target as usize] = startup.target.clone();
        config.values[Id::Limit as usize] = startup.limit.clone();
        config.values[Id::Background as usize] = startup.background.map(|on| Value::Number(on.into()));
        config.values[Id::HugePages as usize] = startup.huge_pages.map(|on| Value::Number(on.into()));
        config
    }

    fn only(&self, id: Id) -> Self {
        let mut config = Self::new();
        config.values[id as usize] = self.value(id).cloned();
        config
    }

    fn without(&self, id: Id) -> Self {
        let mut config = self.clone();
        config.values[id as usize] = None;
        config
    }

    fn ignore_variable(&self, id: Id, reason: &Error) {
        let variable = format!("{PREFIX}{}", id.name().to_ascii_uppercase());
        let value = std::env::var(&variable).ok().or_else(|| self.text(id)).unwrap_or_default();
        ignore(variable.as_bytes(), value.as_bytes(), reason);
    }
}

fn ignore_file(reason: &impl Display) {
    os::warn(format_args!("{FILE} is ignored: {reason}"));
}
