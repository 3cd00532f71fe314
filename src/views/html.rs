//! A report as one page, with no script and nothing to fetch.

use super::Report;
use super::charts::{self, escape};
use super::tables::{TextTable, bytes};
use crate::error::with_reserve;

const STYLE: &str = "\
body{font:14px/1.4 system-ui,sans-serif;color:#1d2430;background:#f3f5f8;margin:0 auto;padding:20px;max-width:1240px}
h1{font-size:22px;margin:0}h1+p{margin:2px 0 16px;color:#566174}h2{font-size:15px;margin:0 0 10px}
main{display:grid;gap:14px;grid-template-columns:repeat(auto-fit,minmax(min(520px,100%),1fr))}
section{background:#fff;border:1px solid #dde2ea;border-radius:8px;padding:14px 16px;overflow-x:auto}
svg{width:100%;height:auto;display:block}svg text{font-size:11px;fill:#566174}
ul{list-style:none;margin:8px 0 0;padding:0;display:flex;flex-wrap:wrap;gap:2px 16px;font-size:13px}
li{overflow-wrap:anywhere}i{display:inline-block;width:10px;height:10px;border-radius:2px;margin-right:6px}
table{border-collapse:collapse;width:100%;font-size:13px;font-variant-numeric:tabular-nums}
td,th{padding:2px 10px 2px 0;text-align:left;border-bottom:1px solid #eef1f5}th{color:#566174;font-weight:600}
.n{text-align:right;white-space:nowrap}";

fn section(title: &str, body: &str) -> String {
    format!("<section><h2>{}</h2>\n{body}</section>\n", escape(title))
}

fn table(TextTable { title, rows, headed, words }: TextTable) -> String {
    let row = |(at, row): (usize, &Vec<String>)| {
        let tag = if at == 0 && headed { "th" } else { "td" };
        let class = |column| if column < words { "" } else { " class=\"n\"" };
        let cell = |(column, cell): (usize, &String)| format!("<{tag}{}>{}</{tag}>", class(column), escape(cell));
        format!("<tr>{}</tr>\n", row.iter().enumerate().map(cell).collect::<String>())
    };
    section(&title, &format!("<table>{}</table>", rows.iter().enumerate().map(row).collect::<String>()))
}

impl Report {
    /// One self-contained HTML page: a map of granules by owner, sizes over time, the advice as curves,
    /// the largest sessions, and the tables.
    ///
    /// ```no_run
    /// std::fs::write("memory.html", granule::instance().report().to_html())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn to_html(&self) -> String {
        with_reserve(|| {
            let summary = &self.summary;
            let name = summary.name.as_ref().map_or_else(String::new, |name| format!(" of {}", escape(name)));
            let [used, peak, target] = [summary.used, summary.peak, summary.target].map(bytes);
            let charts = [charts::map(self), charts::sizes(self), charts::advice(self), charts::sessions(self)];
            let charts = charts.into_iter().flatten().map(|(title, body)| section(&title, &body));
            let sections: String = charts.chain(self.tables().map(table)).collect();
            format!(
                "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\">\n\
                 <meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\n\
                 <title>Memory{name}</title>\n<style>{STYLE}</style>\n<h1>Memory{name}</h1>\n\
                 <p>{used} in use and {peak} at most, under a target of {target}, after {:.1?}</p>\n\
                 <main>\n{sections}</main>\n</html>\n",
                summary.uptime
            )
        })
    }
}
