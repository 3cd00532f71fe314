//! Who pays for an arena.

use granule::allocator_api2::vec::Vec as VecIn;
use granule::{Arena, Config, Instance, MIB, WorkAreaPolicy, instance};

use crate::common::isolated;

fn fill(arena: &Arena, bytes: usize) {
    (0..bytes / 1024).for_each(|_| _ = arena.alloc([0u8; 1024]));
}

#[test]
fn an_arena_is_charged_to_the_session_that_made_it() {
    let [maker, other] = ["maker", "other"].map(|name| instance().session(name).open().unwrap());
    let (arena, unowned) = (maker.enter(Arena::new), Arena::new());
    other.enter(|| [&arena, &unowned].map(|arena| fill(arena, MIB)));
    let arena = std::thread::spawn(move || (fill(&arena, MIB), arena).1).join().unwrap();
    assert!(maker.used() >= arena.used() && arena.used() >= 2 * MIB);
    assert_eq!(other.used(), 0);
    drop(arena);
    assert_eq!(maker.used(), 0);
}

#[test]
fn a_sessions_limit_refuses_only_the_fallible_forms() {
    let session = instance().session("limited").limit(MIB).open().unwrap();
    let arena = session.enter(Arena::new);
    let made = std::iter::from_fn(|| arena.try_alloc([0u8; 1024]).ok()).take(2000).count();
    assert!((850..1024).contains(&made) && session.check().is_ok(), "{made} values");
    assert!(arena.last_refusal().unwrap().to_string().contains("limited"));

    fill(&arena, MIB);
    assert!(VecIn::<u8, _>::new_in(&arena).try_reserve(MIB).is_ok());
    assert!(session.check().is_err());
}

#[test]
fn spare_room_does_not_take_a_session_past_its_limit() {
    let session = instance().session("tight").limit(MIB).open().unwrap();
    let arena = session.enter(Arena::new);
    fill(&arena, 800 << 10);
    session.check().unwrap();
}

#[test]
fn an_arena_outlives_its_session_and_its_instance() {
    isolated(|| {
        let [first, second] = [(); 2].map(|()| Instance::new(Config::new()).unwrap());
        let mut arena = first.session("gone").open().unwrap().enter(Arena::new);
        let later: Vec<_> = (0..10).map(|_| second.session("later").open().unwrap()).collect();
        arena.try_alloc_slice_fill_copy(2 * MIB, 1u8).unwrap();
        assert!(first.used() >= 2 * MIB);
        arena.reset();
        assert!(first.used() < 1024);

        drop(first);
        let third = Instance::new(Config::new()).unwrap();
        let latest: Vec<_> = (0..10).map(|_| third.session("latest").open().unwrap()).collect();
        fill(&arena, 2 * MIB);
        assert_eq!((second.used(), third.used()), (0, 0));
        instance().verify().unwrap();
        drop((arena, later, latest));
        instance().verify().unwrap();
    });
}

#[test]
fn a_session_pays_for_a_large_scratch_only_while_it_lasts() {
    let session = instance().session("scratch").open().unwrap();
    session.enter(|| Arena::scratch(|arena| fill(arena, 8 << 10)));
    assert_eq!(session.peak(), 0);
    session.enter(|| {
        Arena::scratch(|arena| {
            fill(arena, 4 * MIB);
            Arena::scratch(|inner| fill(inner, 20 << 10));
            assert!(session.used() >= 3 * MIB);
        });
    });
    assert_eq!(session.used(), 0);
}

#[test]
fn a_work_areas_arena_is_charged_to_it_and_held_to_its_limit() {
    let memory = Instance::new(Config::new()).unwrap();
    let (area, session) =
        (memory.work_area("join").limit(MIB).open().unwrap(), memory.session("other").open().unwrap());
    let mut arena = session.enter(|| area.arena());
    let made = session.enter(|| std::iter::from_fn(|| arena.try_alloc([0u8; 256]).ok()).take(5000).count());
    assert!(made * 256 > MIB * 8 / 10 && area.peak() <= MIB && session.used() == 0, "{made} values");
    assert!(VecIn::<u8, _>::new_in(&arena).try_reserve(10_000).is_err());
    assert!(arena.last_refusal().unwrap().to_string().contains("join"));
    arena.reset();
    assert_eq!(area.used(), 0);

    drop(area);
    fill(&arena, MIB / 2);
    assert!(arena.try_alloc_slice_fill_copy(MIB / 2, 0u8).is_err());
    drop(arena);
    assert_eq!(memory.used(), 0);
}

#[test]
fn an_arena_fills_most_of_a_grant_before_its_area_spills_or_refuses() {
    let memory = Instance::new(Config::new()).unwrap();
    let area = || memory.work_area("rows").policy(WorkAreaPolicy::Manual { size: 2 * MIB, retained: 0 });
    let (spillable, rigid) = (area().open().unwrap(), area().unspillable().open().unwrap());
    for area in [spillable, rigid] {
        let arena = area.arena();
        let made = (0..10_000).take_while(|_| !area.should_spill() && arena.try_alloc([0u8; 256]).is_ok()).count();
        assert!((MIB * 3 / 2..=2 * MIB).contains(&(made * 256)), "{made} values");
    }
}
