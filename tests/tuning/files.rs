//! Parameter files, as people save them.

use std::time::Duration;

use granule::{Config, ErrorKind, GIB, MIB};

use crate::common::Rng;
use crate::{Folder, assert_refused};

const SAMPLE: &str = include_str!("samples/granule.conf");

fn meaning() -> Config {
    let config = Config::new().name("Zürich #2").target(1536 * MIB).limit(2 * GIB).keep_cache_size(32 * MIB);
    let config = config.tuning_interval(Duration::from_millis(250)).advice(true).open_cursors(1200);
    config.temp_folders(["/var/tmp/sorts"]).set("shared_pool_size", "25%").unwrap()
}

#[test]
fn every_editor_saves_the_same_file() {
    let (folder, text) = (Folder::new("editors"), SAMPLE.replace('\r', ""));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let variants = [
        text.clone().into_bytes(),
        text.trim_end().into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \t\n\n").replace(" = ", "\t=\u{a0}").into(),
        text.replace("memory_", "MEMORY-").replace("GiB", " gib").replace("= on", "= 'Yes' ; why not").into(),
        text.replace("\"Zürich #2\"", "“Zürich #2”").replace("# ", "// ").into(),
        format!("{windows}{windows}\u{1a}").into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
    ];
    for (number, bytes) in variants.iter().enumerate() {
        assert_eq!(Config::from_file(folder.file("granule.conf", bytes)).unwrap(), meaning(), "variant {number}");
    }
}

#[test]
fn a_code_page_may_be_in_a_comment_and_not_in_a_value() {
    let folder = Folder::new("code-page");
    let read = |bytes: &[u8]| Config::from_file(folder.file("granule.conf", bytes));
    assert_eq!(read(b"# Z\xfcrich\nmemory_target = 1G").unwrap(), Config::new().target(GIB));
    assert_refused(read(b"\ninstance_name = Z\xfcrich"), &["granule.conf, line 2", "save the file as UTF-8"]);
}

#[test]
fn a_mistake_gets_its_line_and_its_cure() {
    let mistakes = [
        ("shared_pol_size = 8M", "the nearest is shared_pool_size"),
        ("PGA_AGGREGATE_TARGET = 8M", "the nearest is pga_target"),
        ("LOCK_SGA = true", "the nearest is lock_memory"),
        ("sga_target = 1,5G", "write 1.5G or 1500M"),
        ("sga_target = 64", "add a unit"),
        ("sga_target = 120%", "over 100%"),
        ("sga_target = -1G", "write a size"),
        ("sga_target = 99999999999T", "too large"),
        ("sga_target =", "missing"),
        ("sga_target 1G", "name = value"),
        ("sga_target = \"1G", "closing quote"),
        ("tuning = sometimes", "automatic, shared_automatic, manual"),
        ("tuning_interval = 5", "250ms"),
        ("open_cursors = 1.200", "no separators"),
        ("memory_target = 2G", "another value on line 1"),
    ];
    for (line, cure) in mistakes {
        assert_refused(format!("memory_target = 1G\r\n\r\n{line}\r\n").parse::<Config>(), &["line 3", cure]);
    }
}

#[test]
fn what_is_no_parameter_file_is_refused() {
    let folder = Folder::new("no-parameters");
    assert_eq!(Config::from_file(folder.file("full", vec![b'#'; MIB])).unwrap(), Config::new());
    assert_refused(Config::from_file(folder.file("large", vec![b'#'; MIB + 1])), &["large", "over 1 MiB"]);
    assert_refused(Config::from_file(folder.file("cut", b"\xff\xfea\0b")), &["cut short"]);
    for path in [folder.0.join("missing"), folder.0.clone()] {
        assert_eq!(Config::from_file(path).unwrap_err().kind(), ErrorKind::Io);
    }
}

#[test]
fn what_parses_prints_as_a_file_with_the_same_meaning() {
    let (mut rng, mut parsed) = (Rng::new(7), 0);
    let signs: Vec<_> = " \t\n#;/-=\"'“”.,%0159kMGé\0\u{feff}".chars().collect();
    for _ in 0..10_000 {
        let mut text: Vec<_> = SAMPLE.chars().collect();
        for _ in 0..=rng.below(3) {
            let at = rng.below(text.len());
            text.splice(at..at + rng.below(2), [signs[rng.below(signs.len())]]);
        }
        if let Ok(config) = String::from_iter(text).parse::<Config>() {
            assert_eq!(config.to_string().parse::<Config>().unwrap(), config);
            parsed += 1;
        }
    }
    assert!(parsed > 500);
}
