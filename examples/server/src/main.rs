//! An axum service with a full cache, a target of 256 MiB and 8 MiB for each request meets nine kinds of overload, and then
//! all of them at once. Each runs against a new process of the service, on loopback.
//!
//! ```text
//! cargo run --release -p server
//! ```

use std::error::Error;
use std::process::Command;
use std::time::Duration;

use granule::http::MemoryLayer;
use granule::{Cache, Config, GIB, Granule, MIB};
use server::loads::{self, LOADS, Load};
use server::process::{Server, serve};
use server::routes::{PAGE_ROWS, Pages, Rows, router, rows};

#[global_allocator]
static ALLOC: Granule = Granule::new();

const TARGET: usize = 256 * MIB;

#[derive(Clone)]
struct CachedPages(Cache<u64, Rows>);

impl Pages for CachedPages {
    fn page(&self, id: u64, count: usize) -> Option<usize> {
        self.0.get_or_insert_with(&id, || rows(count)).ok().map(|page| page.len())
    }
}

/// The whole set-up is the call of `configure` and the layer.
async fn service() -> Result<(), Box<dyn Error>> {
    let memory = granule::instance();
    // The usual timeout is 10 s. This one keeps the example short.
    let config = Config::new().admission_timeout(Duration::from_secs(3));
    memory.configure(config.target(TARGET).overflow_quota(4 * GIB as u64))?;

    let pages = CachedPages(memory.cache("pages").open()?);
    (0..20_000).for_each(|id| _ = pages.page(id, PAGE_ROWS));
    Ok(serve(router(pages).layer(MemoryLayer::new(8 * MIB))).await?)
}

/// Prints one row of the table, and returns the service's figures.
async fn try_out(name: &str, loads: &[Load]) -> Result<serde_json::Value, Box<dyn Error>> {
    let server = Server::start(Command::new(std::env::current_exe()?).arg("serve")).await?;
    let (outcome, figures) = (loads::run(server.address, loads).await?, server.figures().await?);
    let peak = figures["peak"].as_f64().unwrap_or(f64::NAN);
    let ended = (figures["ended"].as_u64().unwrap_or(0) as usize).min(outcome.busy);
    let [served, shed, stopped, failed] =
        [outcome.served, outcome.busy - ended, outcome.stopped, outcome.bystanders_failed];
    let (mib, ratio, median, worst) =
        (peak / MIB as f64, peak / TARGET as f64, outcome.latency(0.5), outcome.latency(0.99));
    println!(
        "{name:<30}{mib:>5.0}{ratio:>7.2}{served:>8}{shed:>6}{ended:>7}{stopped:>9}{median:>11.1}{worst:>7.1}{failed:>8}"
    );
    Ok(figures)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let argument = std::env::args().nth(1);
    if argument.as_deref() == Some("serve") {
        return service().await;
    }
    println!("{:<30}{:>12}{:>30}{:>26}", "", "peak", "requests", "bystanders, ms");
    println!("{:<30}  MiB target  served  shed  ended  stopped     median    99%  failed", "load");
    for load in LOADS {
        try_out(load.name, &[load]).await?;
    }
    let figures = try_out("all at once", &LOADS).await?;
    println!(
        "\nThe peak is the kernel's figure. A request is shed when it has waited too long for room, ended when it"
    );
    println!("has to make room, and stopped when it passes its own limit.");
    if let (Some(name), Some(bytes)) = (figures["left"][0].as_str(), figures["left"][1].as_u64()) {
        println!("The report names what is still held: {} MiB were left by {name}.", bytes >> 20);
    }
    if argument.as_deref() == Some("--report") {
        println!("\n{}", figures["report"].as_str().unwrap_or(""));
    }
    Ok(())
}
