//! Any file is refused, or prints as a file with the same meaning and can be applied without a panic.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs, path::PathBuf, process};

use granule::{Config, Instance};

static FILE: LazyLock<PathBuf> = LazyLock::new(|| env::temp_dir().join(format!("granule-fuzz-{}", process::id())));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    fs::write(&*FILE, bytes).unwrap();
    let parsed = Config::from_file(&*FILE);
    fs::remove_file(&*FILE).unwrap();
    let Ok(config) = parsed else { return };
    assert_eq!(config.to_string().parse::<Config>().unwrap(), config);
    // No path that the fuzzer makes up is to be opened.
    let config =
        ["saved_sizes", "temp_folders"].into_iter().fold(config, |all, name| all.set(name, "default").unwrap());
    let (_cost, running) = (config.cost(), Instance::new(Config::new()).unwrap());
    let before = running.config();
    if running.configure(config.clone()).is_err() {
        assert_eq!(running.config(), before);
    }
    if let Ok(memory) = Instance::new(config) {
        drop(memory.report().to_html());
    }
});
