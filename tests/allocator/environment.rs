//! The budget can be set from the environment, with no recompile.

use granule::{GIB, MIB, instance};

use crate::common::{Output, Process, isolated};

const TARGET: &str = "GRANULE_MEMORY_TARGET";
const LIMIT: &str = "GRANULE_MEMORY_LIMIT";

/// The target and the limit of a process with this variable, and what it wrote to stderr.
fn budget_with(name: &str, value: &str) -> Option<(usize, Option<usize>, String)> {
    let Output { stdout, stderr, .. } = Process::new().env(name, value).run(|| {
        println!("\nbudget {} {}", instance().target(), instance().limit().unwrap_or(0));
    })?;
    let (target, limit) = stdout.lines().find_map(|line| line.strip_prefix("budget ")?.split_once(' ')).unwrap();
    Some((target.parse().unwrap(), Some(limit.parse().unwrap()).filter(|&limit| limit > 0), stderr))
}

#[test]
fn there_is_a_target_and_no_limit_by_default() {
    isolated(|| {
        assert!(instance().target() > 0);
        assert_eq!(instance().limit(), None);
    });
}

#[test]
fn sizes_are_read_with_their_units() {
    for (text, bytes) in [("512M", 512 * MIB), ("1.5GiB", 3 * GIB / 2)] {
        if let Some(budget) = budget_with(TARGET, text) {
            assert_eq!(budget, (bytes, None, String::new()));
        }
        if let Some((target, limit, stderr)) = budget_with(LIMIT, text) {
            assert_eq!((limit, &*stderr), (Some(bytes), ""));
            assert!(target <= bytes, "the default target of {target} bytes is over the limit");
        }
    }
}

#[test]
fn a_share_is_of_the_memory_that_the_process_may_have() {
    let budgets = [(TARGET, ""), (TARGET, "100%"), (TARGET, "60%"), (LIMIT, "60%")];
    if let [Some((default, ..)), Some((whole, ..)), Some((target, ..)), Some((_, limit, _))] =
        budgets.map(|(name, value)| budget_with(name, value))
    {
        assert!(target.abs_diff(whole / 5 * 3) < MIB, "{target} of {whole}");
        assert_eq!(limit, Some(target));
        // A quarter of a machine, or three quarters of a container.
        assert!([1, 3].iter().any(|quarters| default.abs_diff(whole / 4 * quarters) < MIB), "{default} of {whole}");
        #[cfg(target_os = "linux")]
        assert!(whole <= crate::common::kernel::physical_memory());
    }
}

#[test]
fn a_bad_value_gets_one_line_and_the_default() {
    let default = budget_with(TARGET, "");
    for name in [TARGET, LIMIT, "GRANULE_BACKGROUND"] {
        for value in ["plenty", "-5M", "1,5G", "512Q", "250%", "99999999999999999999999G", "1G\n2G"] {
            if let (Some((target, limit, stderr)), Some((default, ..))) = (budget_with(name, value), &default) {
                assert_eq!((target, limit), (*default, None), "{name}={value}");
                assert_eq!(stderr.lines().count(), 1, "{stderr}");
                assert!(stderr.contains(name) && stderr.contains(value.lines().next().unwrap()), "{stderr}");
            }
        }
    }
}

#[test]
fn only_the_limit_refuses() {
    for (name, granted) in [(TARGET, true), (LIMIT, false)] {
        Process::new().env(name, "64M").run(|| {
            let mut block = Vec::<u8>::new();
            block.try_reserve_exact(32 * MIB).unwrap();
            assert_eq!(block.try_reserve_exact(128 * MIB).is_ok(), granted);
            std::hint::black_box(block);
        });
    }
}

#[test]
fn the_program_overrides_the_environment() {
    Process::new().env(TARGET, "32M").env(LIMIT, "64M").run(|| {
        assert_eq!((instance().target(), instance().limit()), (32 * MIB, Some(64 * MIB)));
        instance().set_limit(256 * MIB).unwrap();
        instance().set_target(128 * MIB).unwrap();
        assert_eq!((instance().target(), instance().limit()), (128 * MIB, Some(256 * MIB)));
    });
}
