//! `serve_mimalloc CACHE_MIB [LIMIT]`: the service on mimalloc and moka, with at most `LIMIT` requests at once.

use std::sync::Arc;

use server::process::serve;
use server::routes::{PAGE_ROWS, Pages, Rows, router, rows};
use tower::limit::GlobalConcurrencyLimitLayer;

#[global_allocator]
static ALLOC: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone)]
struct OnMoka(moka::sync::Cache<u64, Arc<Rows>>);

impl Pages for OnMoka {
    fn page(&self, id: u64, count: usize) -> Option<usize> {
        Some(self.0.get_with(id, || Arc::new(rows(count))).len())
    }
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let numbers: Vec<usize> = std::env::args().skip(1).map(|number| number.parse().unwrap()).collect();
    let kibibytes = moka::sync::Cache::builder().weigher(|_, page: &Arc<Rows>| page.len() as u32);
    let pages = OnMoka(kibibytes.max_capacity(1024 * numbers[0] as u64).build());
    (0..20_000).for_each(|id| _ = pages.page(id, PAGE_ROWS));
    let app = router(pages);
    serve(if let Some(&limit) = numbers.get(1) { app.layer(GlobalConcurrencyLimitLayer::new(limit)) } else { app })
        .await
}
