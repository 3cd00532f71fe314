//! A table, printed as aligned text or as Markdown.

pub struct Table {
    title: String,
    /// The first row is the heading.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(title: String, heading: impl IntoIterator<Item = String>) -> Self {
        let rows = vec![heading.into_iter().collect()];
        Self { title, rows }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    pub fn print(&self, markdown: bool) {
        println!("{}\n", self.title);
        for (number, row) in self.rows.iter().enumerate() {
            if markdown {
                println!("| {} |", row.join(" | "));
                if number == 0 {
                    println!("|---|{}", "--:|".repeat(row.len() - 1));
                }
                continue;
            }
            for (column, cell) in row.iter().enumerate() {
                let widths = self.rows.iter().map(|row| row[column].len());
                let width = widths.max().unwrap_or(0);
                match column {
                    0 => print!("{cell:width$}"),
                    _ => print!("  {cell:>width$}"),
                }
            }
            println!();
        }
        println!();
    }
}
