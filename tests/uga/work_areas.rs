//! A session's work areas and temp space.

use std::io::Write;

use granule::{ErrorKind, MIB, WorkAreaPolicy};

use crate::{bytes_in, open, tenant};

fn manual(size: usize) -> WorkAreaPolicy {
    WorkAreaPolicy::Manual { size, retained: 0 }
}

#[test]
fn an_area_counts_in_its_session_and_spills_before_the_sessions_limit() {
    let session = tenant().session("sorts").limit(4 * MIB).open().unwrap();
    let (_other, area) = (bytes_in(&session, 2 * MIB), session.work_area("sort").open().unwrap());
    let (mut rows, mut spills) = (Vec::with_capacity(10_000), 0);
    for _ in 0..10_000 {
        if !area.has_room(1024) {
            assert!(session.used() > 3 * MIB);
            spills += 1;
            rows.clear();
        }
        rows.push(area.enter(|| vec![1u8; 1000]));
    }
    assert!((4..=6).contains(&spills) && session.peak() <= 4 * MIB, "{spills} spills");
    session.check().unwrap();
}

#[test]
fn the_sessions_policy_is_the_default_of_its_areas() {
    let memory = tenant();
    let session = memory.session("manual").work_area_policy(manual(3 * MIB)).open().unwrap();
    let grant = || session.work_area("sort").open().unwrap().grant();
    assert_eq!(grant(), 3 * MIB);
    assert_eq!(session.work_area("own").policy(manual(MIB)).open().unwrap().grant(), MIB);

    session.set_work_area_policy(Some(manual(5 * MIB))).unwrap();
    assert_eq!(session.set_work_area_policy(Some(manual(0))).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!((grant(), session.work_area_policy()), (5 * MIB, Some(manual(5 * MIB))));
    session.set_work_area_policy(None).unwrap();
    assert_eq!(grant(), memory.work_area("the instance's").open().unwrap().grant());
    assert!(memory.session("invalid").work_area_policy(manual(0)).open().is_err());
}

#[test]
fn temp_space_is_counted_for_each_session() {
    let memory = tenant();
    let sessions = [(); 3].map(|()| open(&memory, "spills"));
    let spills = [(0, MIB), (1, 3 * MIB), (1, 3 * MIB)].map(|(session, len)| {
        let mut spill = sessions[session].work_area("sort").open().unwrap().spill();
        spill.write_all(&vec![1; len]).and_then(|()| spill.flush()).unwrap();
        spill
    });
    let used = sessions.each_ref().map(|session| session.temp_used() as usize);
    assert!((MIB..3 * MIB).contains(&used[0]) && used[1] >= 6 * MIB && used[2] == 0, "{used:?}");
    drop(spills);
    assert_eq!(sessions.map(|session| (session.temp_used(), session.temp_peak() as usize)), used.map(|peak| (0, peak)));
}

#[test]
fn an_area_outlives_its_session() {
    let memory = tenant();
    let session = open(&memory, "closed");
    let area = session.work_area("sort").open().unwrap();
    session.close();
    assert_eq!(session.work_area("late").open().unwrap_err().kind(), ErrorKind::InvalidState);
    drop(session);
    let block = area.enter(|| vec![1u8; MIB]);
    assert!(area.used() == MIB && memory.used() >= MIB);
    drop((area, block));
    assert_eq!(memory.used(), 0);
}
