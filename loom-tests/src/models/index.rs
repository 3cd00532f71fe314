//! A cache's lookups against changes to its index.

use super::Race;
use super::hits::Subject;

#[test]
fn a_lookup_races_with_an_insertion() {
    Race::check(2, |race| {
        let read = |subject: &Subject| assert!(subject.read(1).is_none_or(|value| value == 8));
        race.run(&Subject::new(&[0], 0), Subject::enrol, read, |subject| subject.insert(1, 8));
    });
}

#[test]
fn a_lookup_finds_the_old_value_or_its_replacement() {
    Race::check(2, |race| {
        let read = |subject: &Subject| assert!(matches!(subject.read(1), Some(7 | 8)));
        race.run(&Subject::new(&[1], 3), Subject::enrol, read, |subject| subject.insert(1, 8));
    });
}

/// The first table has room for four entries.
#[test]
fn a_hit_and_a_miss_race_with_the_growth_of_the_index() {
    Race::check(2, |race| {
        let read = |subject: &Subject| assert_eq!([1, 9].map(|key| subject.read(key)), [Some(7), None]);
        race.run(&Subject::new(&[0, 1, 2, 3], 0), Subject::enrol, read, |subject| subject.insert(4, 7));
    });
}
