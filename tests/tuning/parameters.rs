//! The rules between parameters, changing them, and the variables.

use granule::{Config, Instance, MIB, instance};

use crate::common::Process;
use crate::{Folder, assert_refused};

fn config(text: &str) -> Config {
    text.replace(", ", "\n").parse().unwrap()
}

#[test]
fn a_contradiction_is_refused_and_nothing_of_it_is_applied() {
    let contradictions = [
        ("sga_target = 32M, shared_pool_size = 20M, keep_cache_size = 13M", "more than sga_target = 32 MiB"),
        ("sga_target = 60%, pga_target = 50%", "more than memory_target = 100 MiB"),
        ("memory_target = 64M, memory_limit = 32M", "above the limit"),
        ("tuning = automatic, pga_target = 8M", "has one target"),
        ("block_size = 4K, cache_4k_size = 4M", "set buffer_cache_size"),
        ("block_size = 3K", "2K, 4K"),
        ("redo_buffer_size = 1K", "4 KiB to 1 GiB"),
        ("work_area_size = 1M, work_area_retained_size = 2M", "cannot retain 2 MiB"),
        ("memory_target = 0", "cannot be 0"),
        ("background = off", "the process's parameter"),
        ("lock_memory = on", "the process's parameter"),
    ];
    let memory = Instance::new(Config::new().target(100 * MIB)).unwrap();
    let before = (memory.config(), memory.report().components);
    for (text, reason) in contradictions {
        let changes = config(text).large_pool_size(4 * MIB).open_cursors(7);
        assert_refused(memory.configure(changes), &[reason]);
        assert_eq!((memory.config(), memory.report().components), before, "{text}");
        let first = if text.contains("memory_target") { config(text) } else { config(text).target(100 * MIB) };
        assert_refused(Instance::new(first), &[reason]);
    }
    assert_eq!((memory.target(), memory.limit()), (100 * MIB, None));
}

#[test]
fn the_sga_maximum_is_raised_at_the_start_and_holds_afterwards() {
    for (text, raised) in [("sga_target = 64M", "64 MiB"), ("shared_pool_size = 30M, large_pool_size = 8M", "40 MiB")] {
        let memory = Instance::new(config(text).sga_max_size(16 * MIB)).unwrap();
        assert_eq!(memory.config().get("sga_max_size").unwrap(), raised);
        assert_refused(memory.configure(config("sga_target = 68M")), &["68 MiB", "sga_max_size", raised]);
        memory.configure(config("sga_target = 40M")).unwrap();
        memory.configure(config("sga_target = 68M, sga_max_size = 80M")).unwrap();
    }
}

#[test]
fn the_mode_follows_from_the_targets_and_default_undoes_a_setting() {
    let memory = Instance::new(Config::new().target(64 * MIB)).unwrap();
    let steps = [("", "automatic"), ("sga_target = 50%", "shared_automatic"), ("sga_target = default", "automatic")];
    for (text, mode) in steps.into_iter().chain([("tuning = off", "manual")]) {
        memory.configure(config(text)).unwrap();
        assert_eq!(memory.config().get("tuning").unwrap(), mode);
        assert_eq!(Instance::new(config(&memory.config().to_string())).unwrap().config(), memory.config());
    }
}

#[test]
fn variables_override_the_file_and_a_bad_one_is_named() {
    let folder = Folder::new("variables");
    let file = folder.file("granule.conf", "memory_target = 200M\nshared_pool_size = 8M\nlarge_pool_size = 4M");
    let process = Process::new().env("GRANULE_PARAMETER_FILE", file).env("GRANULE_SHARED_POOL_SIZE", "10%");
    let process = process.env("GRANULE_PGA_TARGET", "1,5G").env("GRANULE_ADVISE", "off");
    let output = process.env("GRANULE_OF_ANOTHER_PROGRAM", "1").run(|| {
        let values = ["shared_pool_size", "large_pool_size", "pga_target"].map(|name| instance().config().get(name));
        assert_eq!(values, [Some("10%".into()), Some("4 MiB".into()), None]);
        assert_eq!(instance().target(), 200 * MIB);
        assert_eq!(Instance::new(Config::new()).unwrap().config().get("shared_pool_size"), None);
    });
    let Some(output) = output else { return };
    assert_eq!(output.stderr.lines().count(), 2, "{}", output.stderr);
    assert!(output.stderr.contains("did you mean GRANULE_ADVICE?") && output.stderr.contains("a comma is ambiguous"));
}

#[test]
fn a_file_with_a_mistake_is_ignored_whole() {
    let folder = Folder::new("half");
    let file = folder.file("granule.conf", "large_pool_size = 4M\nshared_pool = 8M");
    let output = Process::new().env("GRANULE_PARAMETER_FILE", file).run(|| {
        assert_eq!(instance().config().get("large_pool_size"), None);
    });
    assert!(output.is_none_or(|output| output.stderr.contains("line 2") && output.stderr.contains("shared_pool_size")));
}
