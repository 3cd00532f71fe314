//! Grants against a changing bound, and the extents of temp space.

use std::io::{Read, Write};
use std::time::Duration;

use super::{Fixture, check, spawn};
use crate::pga::{WorkArea, WorkAreaBuilder};
use crate::sizing::Plan;
use crate::units::MIB;

fn open(fixture: &Fixture) -> WorkArea {
    WorkAreaBuilder::new(&fixture.areas.pga, "").patience(Duration::ZERO).open().unwrap()
}

#[test]
fn grants_fit_the_target_however_requests_and_its_change_interleave() {
    check(2, || {
        let fixture = Fixture::new();
        let set_target =
            |bytes| fixture.sizes.replan(Plan { pga_target: Some(bytes), ..Plan::default() }, &|| Ok(())).unwrap()();
        set_target(100 * MIB);
        let (first, second) = (open(&fixture), open(&fixture));
        first.expect(30 * MIB);
        let other = spawn(move || {
            second.expect(60 * MIB);
            second
        });
        set_target(40 * MIB);
        let second = other.join().unwrap();
        assert_eq!([first.grant(), second.grant()], [20 * MIB; 2]);
    });
}

#[test]
fn an_extent_has_one_holder_while_others_are_freed_and_the_file_is_trimmed() {
    fn spill(area: &WorkArea, fill: u8) {
        let (mut writer, mut bytes) = (area.spill(), vec![0; 40_000]);
        writer.write_all(&vec![fill; 40_000]).unwrap();
        writer.finish().unwrap().read_exact(&mut bytes).unwrap();
        assert!(bytes == vec![fill; 40_000]);
    }
    check(3, || {
        let fixture = Fixture::new();
        let (mine, theirs) = (open(&fixture), open(&fixture));
        let other = spawn(move || spill(&theirs, 1));
        spill(&mine, 2);
        fixture.areas.pga.trim();
        other.join().unwrap();
        assert_eq!(fixture.areas.pga.stats().temp.used, 0);
    });
}
