//! A report as tables of text, for the terminal and for the page.

use super::{Holder, Report};
use crate::sizing::Advice;
use crate::units::Bytes;

/// Lists of threads, sessions, areas and resizes show this many rows.
const SHOWN: usize = 10;

pub(super) struct TextTable {
    pub(super) title: String,
    /// The first row is the heading, unless `headed` is false.
    pub(super) rows: Vec<Vec<String>>,
    pub(super) headed: bool,
    /// How many columns at the left hold words. The others hold figures.
    pub(super) words: usize,
}

/// A user's name as one line, with nothing in it that a terminal or a right-to-left mark could act on.
pub(super) fn printable(name: &str) -> String {
    let mut text = String::new();
    for char in name.chars() {
        match char {
            '"' | '\'' | '\\' => text.push(char),
            // The first character of a string is escaped if it combines, so it gets a lead.
            _ => text.extend(format!(" {char}").escape_debug().skip(1)),
        }
    }
    text
}

pub(super) fn bytes(count: impl TryInto<usize>) -> String {
    Bytes(count.try_into().unwrap_or(usize::MAX)).to_string()
}

fn bound(count: Option<impl TryInto<usize>>) -> String {
    count.map_or_else(|| "none".into(), bytes)
}

macro_rules! row {
    ($($cell:expr),+ $(,)?) => { vec![$(printable(&$cell.to_string())),+] };
}

/// A table with a heading, or `None` if there are no rows.
fn list(title: &str, words: usize, heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Option<TextTable> {
    let rows: Vec<_> = [heading.iter().map(|&name| name.into()).collect()].into_iter().chain(rows).collect();
    (rows.len() > 1).then(|| TextTable { title: title.into(), rows, headed: true, words })
}

fn facts(title: &str, rows: Vec<Vec<String>>) -> Option<TextTable> {
    Some(TextTable { title: title.into(), rows, headed: false, words: 2 })
}

fn some_of(title: &str, which: &str, count: usize) -> String {
    if count > SHOWN { format!("{title}: the {which} {SHOWN} of {count}") } else { title.into() }
}

fn holders(title: &str, holders: &[Holder]) -> Option<TextTable> {
    let row = |one: &Holder| {
        let area = if one.private { "PGA" } else { "SGA" };
        row![one.name, area, bytes(one.used), bytes(one.held), bytes(one.peak), bound(one.limit)]
    };
    let heading = ["name", "in", "used", "held", "peak", "limit"];
    list(&some_of(title, "largest", holders.len()), 2, &heading, holders.iter().take(SHOWN).map(row))
}

impl Report {
    pub(super) fn tables(&self) -> impl Iterator<Item = TextTable> {
        let warnings = self.warnings.iter().map(|warning| row![warning]).collect();
        [
            facts("Warnings", warnings).filter(|table| !table.rows.is_empty()),
            self.summary_table(),
            self.heap_table(),
            self.holdings_table(),
            self.components_table(),
            holders("Sessions", &self.sessions),
            self.leftovers_table(),
            self.admission_table(),
            self.routes_table(),
            holders("Threads", &self.threads),
            self.caches_table(),
            #[cfg(feature = "storage")]
            self.buffers_table(),
            self.areas_table(),
            self.spills_table(),
            self.advice_table(),
            self.resizes_table(),
        ]
        .into_iter()
        .flatten()
    }

    fn summary_table(&self) -> Option<TextTable> {
        let summary = &self.summary;
        let name = summary.name.iter().map(|name| row!["name", name]);
        let rows = [
            row!["used", bytes(summary.used)],
            row!["peak", bytes(summary.peak)],
            row!["target", bytes(summary.target)],
            row!["limit", bound(summary.limit)],
            row!["available", format!("{}, from {}", bytes(summary.available), summary.available_source)],
        ];
        facts("Budget", name.chain(rows).collect())
    }

    fn heap_table(&self) -> Option<TextTable> {
        let (heap, [first, second, third, fourth]) = (&self.heap, self.heap.pages);
        let mut rows = vec![
            row!["live", bytes(heap.live)],
            row!["free in pages", bytes(heap.free_in_pages)],
            row!["free, not yet returned", bytes(heap.free)],
            row!["bookkeeping", bytes(heap.bookkeeping)],
            row!["outside the heap", bytes(heap.unaccounted)],
            row!["pages by quarter full", format!("{first}, {second}, {third}, {fourth}")],
        ];
        if let Some((now, peak)) = heap.resident.zip(heap.peak_resident) {
            rows.push(row!["resident", format!("{}, at most {}", bytes(now), bytes(peak))]);
        }
        facts("Heap of the process", rows)
    }

    fn holdings_table(&self) -> Option<TextTable> {
        let slack = self.summary.slack;
        let slack = row!["", "slack", format!("{}{}", if slack < 0 { "-" } else { "" }, bytes(slack.unsigned_abs()))];
        let rows = self.holdings.iter().map(|one| row![one.pool, one.name, bytes(one.bytes)]);
        list("Holdings", 2, &["pool", "name", "bytes"], rows.chain([slack]))
    }

    fn components_table(&self) -> Option<TextTable> {
        let rows = self.components.iter().filter(|one| one.greatest != 0 || one.used != 0).map(|one| {
            let last = one.last.as_ref().map_or_else(String::new, |last| format!("{:?}", last.reason));
            let sizes = [one.size, one.used, one.floor, one.least, one.greatest, one.pending].map(bytes);
            [row![one.name, if one.tuned { "tuned" } else { "manual" }, last], sizes.into()].concat()
        });
        let heading = ["name", "sizing", "last resize", "size", "used", "floor", "least", "greatest", "pending"];
        list("Components", 3, &heading, rows)
    }

    fn leftovers_table(&self) -> Option<TextTable> {
        let rows = self.leftovers.iter().take(SHOWN).map(|one| row![one.name, bytes(one.bytes)]);
        list(&some_of("Left by closed sessions", "largest", self.leftovers.len()), 1, &["name", "bytes"], rows)
    }

    fn admission_table(&self) -> Option<TextTable> {
        let all = &self.admission;
        let mean = all.wait_time.div_f64(all.waited.max(1) as f64);
        let rows = vec![
            row![
                "now",
                format!("{} running, {} paused, {} waiting", all.running - all.paused, all.paused, all.waiting)
            ],
            row!["admitted", all.admitted],
            row!["waited", format!("{}, for {mean:.1?} on average and {:.1?} at most", all.waited, all.longest_wait)],
            row!["shed", format!("{} at the deadline, {} by a full queue", all.shed_at_deadline, all.shed_queue_full)],
            row!["ended", all.ended],
            row!["over their limits", all.over_limit],
            row!["overflowed", format!("{}, with {} in the file now", all.overflowed, bytes(all.overflow_used))],
            row!["stalled", all.stalled],
        ];
        facts("Admission", rows).filter(|_| !all.routes.is_empty() || all.overflowed != 0 || all.overflow_used != 0)
    }

    fn routes_table(&self) -> Option<TextTable> {
        let mut routes: Vec<_> = self.admission.routes.iter().collect();
        routes.sort_by_key(|one| std::cmp::Reverse(one.peak));
        let rows = routes.iter().take(SHOWN).map(|one| {
            let expected = one.expected.map_or_else(|| "unknown".into(), bytes);
            row![one.name, bytes(one.peak), expected, one.waiting, one.admitted, one.shed, one.ended, one.over_limit]
        });
        let heading = ["name", "peak", "expected", "waiting", "admitted", "shed", "ended", "over limit"];
        list(&some_of("Routes", "largest", routes.len()), 1, &heading, rows)
    }

    fn caches_table(&self) -> Option<TextTable> {
        let rows = self.caches.iter().map(|one| {
            let time = format!("{:.1?}", one.load_time);
            row![one.name, one.entries, bytes(one.used), one.hits, one.misses, one.evictions, time]
        });
        list("Caches", 1, &["name", "entries", "used", "hits", "misses", "evictions", "load time"], rows)
    }

    #[cfg(feature = "storage")]
    fn buffers_table(&self) -> Option<TextTable> {
        let rows =
            self.buffers.iter().map(|one| row![one.name, one.buffers, one.dirty, one.hits, one.misses, one.writes]);
        list("Buffers", 1, &["name", "buffers", "dirty", "hits", "misses", "writes"], rows)
    }

    fn areas_table(&self) -> Option<TextTable> {
        let mut areas: Vec<_> = self.pga.areas.iter().collect();
        areas.sort_by_key(|one| std::cmp::Reverse(one.used));
        let rows = areas.iter().take(SHOWN).map(|one| {
            let passes = format!("{:?}", one.passes);
            row![one.name, passes, bytes(one.expected), bytes(one.granted), bytes(one.used), bytes(one.spilled)]
        });
        let heading = ["name", "passes", "expected", "granted", "used", "spilled"];
        list(&some_of("Work areas", "largest", areas.len()), 2, &heading, rows)
    }

    fn spills_table(&self) -> Option<TextTable> {
        let (pga, temp) = (&self.pga, &self.pga.temp);
        let passes = format!("{} optimal, {} one-pass, {} multi-pass", pga.optimal, pga.one_pass, pga.multi_pass);
        let mut rows = vec![
            row!["closed areas", passes],
            row!["spilled", bytes(temp.spilled)],
            row!["temp used", format!("{}, at most {}", bytes(temp.used), bytes(temp.peak))],
            row!["temp quota", bound(temp.quota)],
        ];
        for folder in &temp.folders {
            rows.push(row!["temp file", format!("{} in {}", bytes(folder.size), folder.path.display())]);
        }
        facts("Spills", rows).filter(|_| pga.optimal + pga.one_pass + pga.multi_pass + temp.spilled != 0)
    }

    fn advice_table(&self) -> Option<TextTable> {
        let rows = self.telling_advice().map(|one| {
            let times = [0, 4, 9, 14, 19].map(|at| format!("{:.1?}", one.outcomes[at].time));
            [row![one.name, bytes(one.size)], times.into()].concat()
        });
        let heading = ["name", "size", "0.1x", "0.5x", "1x", "1.5x", "2x"];
        list("Advice: the time in misses and spills at other sizes", 1, &heading, rows)
    }

    /// The advice that has seen some work.
    pub(super) fn telling_advice(&self) -> impl Iterator<Item = &Advice> {
        self.advice.iter().filter(|one| one.outcomes.len() == 20 && !one.outcomes[0].time.is_zero())
    }

    fn resizes_table(&self) -> Option<TextTable> {
        let rows = self.resizes.iter().skip(self.resizes.len().saturating_sub(SHOWN)).map(|one| {
            row![one.component, format!("{:?}", one.reason), format!("{:.1?}", one.at), bytes(one.from), bytes(one.to)]
        });
        list(&some_of("Resizes", "last", self.resizes.len()), 2, &["component", "reason", "at", "from", "to"], rows)
    }
}
