//! `serve_granule layer|empty|bare`: the service with a full cache and a target of 256 MiB. `empty` is a layer that does
//! nothing.
//! `serve_granule parse LIMIT_MIB`: prints the CPU time of a parse in a session, and the peak.

use granule::http::MemoryLayer;
use granule::{Cache, Config, GIB, Granule, MIB};
use server::process::serve;
use server::routes::{PAGE_ROWS, Pages, Rows, router, rows};

#[global_allocator]
static ALLOC: Granule = Granule::new();

#[derive(Clone)]
struct OnGranule(Cache<u64, Rows>);

impl Pages for OnGranule {
    fn page(&self, id: u64, count: usize) -> Option<usize> {
        self.0.get_or_insert_with(&id, || rows(count)).ok().map(|page| page.len())
    }
}

fn cpu_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a valid `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Parses 28 MiB of records, and drops the tree. With a `limit` that it passes, there is no free room.
fn parse(limit: usize) {
    let record = |id| format!(r#"{{"id":{id},"name":"user {id}","tags":["a","bc"],"home":{{"x":1.5,"y":2}}}},"#);
    let text = format!("[{}0]", (0..400_000).map(record).collect::<String>());
    let target = if limit < GIB { 32 * MIB } else { 2 * GIB };
    granule::instance().configure(Config::new().target(target).overflow_quota(4 * GIB as u64)).unwrap();
    granule::instance().trim();
    std::fs::write("/proc/self/clear_refs", "5").expect("the peak can be reset");
    let (session, start) = (granule::instance().session("parse").limit(limit).open().unwrap(), cpu_seconds());
    session.enter(|| drop(std::hint::black_box(serde_json::from_str::<serde_json::Value>(&text).unwrap())));
    granule::instance().trim();
    println!("{} {}", cpu_seconds() - start, measure::peak());
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let arguments: Vec<_> = std::env::args().collect();
    if arguments[1] == "parse" {
        parse(arguments[2].parse::<usize>().unwrap() * MIB);
        return Ok(());
    }
    granule::instance().configure(Config::new().target(256 * MIB).overflow_quota(4 * GIB as u64))?;
    let pages = OnGranule(granule::instance().cache("pages").open()?);
    (0..20_000).for_each(|id| _ = pages.page(id, PAGE_ROWS));
    let app = router(pages);
    serve(match &*arguments[1] {
        "layer" => app.layer(MemoryLayer::new(8 * MIB)),
        "empty" => app.layer(tower::layer::util::Identity::new()),
        _ => app,
    })
    .await
}
