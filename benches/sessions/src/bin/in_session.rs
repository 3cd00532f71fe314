//! The work on Granule, inside a session.

#[global_allocator]
static ALLOC: granule::Granule = granule::Granule::new();

fn main() {
    let session = granule::instance().session("work").limit(1 << 30).open().unwrap();
    sessions::print_times(|work| session.enter(work));
}
