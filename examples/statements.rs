//! A cache of parsed SQL statements. Nobody weighs them, and changing a table drops those that read it.
//!
//! ```text
//! cargo run --release --example statements
//! ```

use std::error::Error;

use granule::{Cache, CacheEntry, Granule, MIB, Pinned};
use sqlparser::ast::{SetExpr, Statement, TableFactor};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::{Parser, ParserError};

#[global_allocator]
static ALLOC: Granule = Granule::new();

type Statements = Cache<String, Vec<Statement>>;

/// The tables in the `FROM` clause of a plain `SELECT`.
fn tables_read(statement: &Statement) -> Vec<String> {
    let Statement::Query(query) = statement else { return Vec::new() };
    let SetExpr::Select(select) = &*query.body else { return Vec::new() };
    let joined = select.from.iter().flat_map(|from| &from.joins).map(|join| &join.relation);
    let relations = select.from.iter().map(|from| &from.relation).chain(joined);
    let name = |relation: &TableFactor| match relation {
        TableFactor::Table { name, .. } => Some(name.to_string()),
        _ => None,
    };
    relations.filter_map(name).collect()
}

fn prepare<'a>(cache: &'a Statements, sql: &str) -> Result<Pinned<'a, Vec<Statement>>, Box<dyn Error>> {
    let parsed = cache.get_or_load_entry(sql, || {
        let statements = Parser::parse_sql(&GenericDialect, sql)?;
        let tables: Vec<_> = statements.iter().flat_map(tables_read).collect();
        Ok::<_, ParserError>(tables.iter().fold(CacheEntry::new(statements), |entry, table| entry.depends_on(table)))
    })?;
    for statement in &*parsed {
        if let Statement::AlterTable(change) = statement {
            let dropped = granule::instance().invalidate(&change.name.to_string());
            println!("{sql}: {dropped} statements are invalid");
        }
    }
    Ok(parsed)
}

fn serve(cache: &Statements) -> Result<(), Box<dyn Error>> {
    for request in 0..20_000 {
        let (table, id) = (["orders", "users"][request % 2], request * request % 401);
        prepare(
            cache,
            &format!("SELECT t.name, sum(l.price) FROM {table} t JOIN lines l ON l.id = t.id WHERE t.id = {id}"),
        )?;
    }
    let stats = cache.stats();
    println!("{} statements in {} KiB; {} hits, {} misses", stats.entries, stats.used >> 10, stats.hits, stats.misses);
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let cache: Statements = granule::instance().cache("statements").max_size(16 * MIB).open()?;
    serve(&cache)?;
    prepare(&cache, "ALTER TABLE orders ADD COLUMN note TEXT")?;
    serve(&cache)
}
