//! A report for the terminal.

use std::fmt;

use super::Report;
use super::tables::TextTable;
use crate::error::with_reserve;

/// A longer cell pushes its own row out, and no other.
const WIDEST: usize = 48;

impl fmt::Display for TextTable {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count().min(WIDEST)).max();
        let widths: Vec<_> = (0..self.rows[0].len()).filter_map(width).collect();
        writeln!(out, "{}", self.title)?;
        for row in &self.rows {
            let cell = |(column, (cell, &width)): (usize, (&String, &usize))| match column < self.words {
                true => format!("  {cell:<width$}"),
                false => format!("  {cell:>width$}"),
            };
            writeln!(out, "{}", row.iter().zip(&widths).enumerate().map(cell).collect::<String>().trim_end())?;
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let gap = |at| if at == 0 { "" } else { "\n" };
        with_reserve(|| self.tables().enumerate().try_for_each(|(at, table)| write!(out, "{}{table}", gap(at))))
    }
}
