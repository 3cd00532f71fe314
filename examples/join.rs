//! Joins three million orders to a million customers, in a work area that holds a tenth of the customers.
//!
//! ```text
//! cargo run --release --example join
//! ```

use std::collections::BTreeMap;

use granule::{Error, Granule, MIB, Partitioner};

#[global_allocator]
static ALLOC: Granule = Granule::new();

const CUSTOMERS: u64 = 1_000_000;
const COUNTRIES: [&str; 5] = ["Chile", "Ghana", "Japan", "Norway", "Tonga"];

fn main() -> Result<(), Error> {
    let area = granule::instance().work_area("orders by country").limit(8 * MIB).open()?;
    let mut customers = Partitioner::new(area.clone());
    for id in 0..CUSTOMERS {
        let row = format!("{:6} customer {id} of {:40}", COUNTRIES[(id * id % 7 % 5) as usize], "some long address");
        customers.push(&id.to_le_bytes(), row.as_bytes())?;
    }

    let mut sales = BTreeMap::<[u8; 6], u64>::new();
    let mut add = |_id: &[u8], customer: &[u8], order: &[u8]| {
        *sales.entry(*customer.first_chunk().expect("a row starts with its country")).or_default() +=
            u64::from(order[0]);
        Ok::<(), Error>(())
    };
    let mut join = customers.join()?;
    for order in 0..3 * CUSTOMERS {
        join.probe(&(order * 7919 % CUSTOMERS).to_le_bytes(), &[(order % 100) as u8], &mut add)?;
    }
    join.finish(&mut add)?;

    sales.iter().for_each(|(country, sum)| println!("{} {sum:>10}", country.escape_ascii()));
    let stats = area.stats();
    println!("{:?}: {} KiB at most in memory, {} KiB spilled", stats.passes, stats.peak >> 10, stats.spilled >> 10);
    Ok(())
}
