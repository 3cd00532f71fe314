//! The process's parameters: the file that `GRANULE_PARAMETER_FILE` names, and `GRANULE_*` over that.

use super::Config;
use super::startup::{Startup, VARIABLES, ignore};
use super::table::Id;
use super::value::Value;
use crate::os;

const PREFIX: &str = "GRANULE_";
const FILE: &str = "GRANULE_PARAMETER_FILE";
/// A name that is further than this from every parameter's belongs to some other program.
const SLIPS: usize = 2;

impl Config {
    /// What the allocator has applied by itself.
    pub(crate) fn of_startup(startup: &Startup) -> Self {
        let mut config = Self::new();
        for (id, bytes) in [(Id::Target, startup.target), (Id::Limit, startup.limit)] {
            config.values[id as usize] = bytes.map(|bytes| Value::Number(bytes as u64));
        }
        config.values[Id::Background as usize] = startup.background.map(|on| Value::Number(on.into()));
        config
    }

    /// Nobody could take an error from here, so each mistake gets one line on standard error.
    pub(crate) fn of_process(startup: &Startup) -> Self {
        let file = std::env::var_os(FILE).filter(|path| !path.is_empty()).map(Self::from_file);
        let warn = |error: &_| os::warn(format_args!("{FILE} is ignored: {error}"));
        let mut config = file.and_then(|read| read.inspect_err(warn).ok()).unwrap_or_default();
        for (variable, value) in std::env::vars_os().filter(|(_, value)| !value.is_empty()) {
            let (bytes, raw) = (variable.as_encoded_bytes(), value.as_encoded_bytes());
            let Some(name) = variable.to_str().and_then(|variable| variable.strip_prefix(PREFIX)) else { continue };
            let exact = |id: Id| id.name().to_ascii_uppercase();
            match Id::find(name) {
                _ if VARIABLES.iter().any(|read| read.to_bytes() == bytes) => {}
                Ok(id) if exact(id) == name => {
                    let text = value.to_str().ok_or_else(|| "it is not UTF-8".to_owned());
                    match text.and_then(|text| id.parameter().form.parse(text.trim())) {
                        Ok(value) => config = config.with(id, value),
                        Err(reason) => ignore(bytes, raw, &reason),
                    }
                }
                Ok(id) | Err((id, ..=SLIPS)) => ignore(bytes, raw, &format!("did you mean {PREFIX}{}?", exact(id))),
                Err(_) => {}
            }
        }
        config.merged(&Self::of_startup(startup))
    }
}
