//! The README's chart: three panels of bars, relative to the system allocator.

use std::fmt::Write;

use crate::Result;
use crate::contender::{GRANULE, INSIDE, SYSTEM};
use crate::results::{Base, Metric, Results};

const MARGIN: usize = 20;
const PANEL: usize = 300;
const LABEL: usize = 132;
const LONGEST_BAR: f64 = 115.0;
const TOP: usize = 48;
const ROW: usize = 26;

pub fn draw(results: &Results) -> Result<String> {
    let panels = [
        ("Time, real programs", Metric::Time, "programs"),
        ("Time, allocation patterns", Metric::Time, "patterns"),
        ("Peak resident memory", Metric::Memory, "all"),
    ];
    let shown = results.options.contenders.iter().filter(|it| it.is_peer() || [GRANULE, INSIDE].contains(&&*it.name));
    let allocators: Vec<&str> = shown.map(|it| it.name.as_str()).collect();
    let width = 2 * MARGIN + panels.len() * PANEL;
    let height = TOP + allocators.len() * ROW + 40;
    let mut svg = String::new();
    // The chart has a background of its own, so that it reads on light and dark pages.
    writeln!(
        svg,
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">
<title>Time and peak resident memory, relative to the system allocator</title>
<rect width="{width}" height="{height}" rx="8" fill="#ffffff"/>"##
    )?;
    for (panel, (title, metric, group)) in panels.into_iter().enumerate() {
        let relative = |name| results.ratio(metric, group, name, Base::Contender(SYSTEM));
        let bars: Option<Vec<_>> = allocators.iter().map(|&name| Some((name, relative(name)?))).collect();
        let bars = bars.filter(|bars| !bars.is_empty());
        let mut bars = bars.ok_or("the chart needs the system allocator, programs and patterns")?;
        bars.sort_by(|a, b| a.1.total_cmp(&b.1));
        let scale = LONGEST_BAR / bars[bars.len() - 1].1;
        let left = MARGIN + panel * PANEL;
        writeln!(svg, r#"<text x="{left}" y="32" font-size="14" font-weight="bold">{title}</text>"#)?;
        for (row, (name, ratio)) in bars.into_iter().enumerate() {
            let (label, colour, weight) = match name {
                GRANULE => (name, "#d9480f", "bold"),
                INSIDE => ("granule in a session", "#f59f00", "bold"),
                _ => (name, "#afb8c1", "normal"),
            };
            let (x, y) = (left + LABEL, TOP + row * ROW);
            let length = (ratio * scale).round() as usize;
            let (end, baseline) = (x + length + 6, y + 14);
            writeln!(
                svg,
                r#"<g font-weight="{weight}"><text x="{left}" y="{baseline}">{label}</text><rect x="{x}" y="{y}" width="{length}" height="18" rx="2" fill="{colour}"/><text x="{end}" y="{baseline}">{ratio:.2}</text></g>"#
            )?;
        }
    }
    writeln!(
        svg,
        r##"<text x="{MARGIN}" y="{}" font-size="12" fill="#59636e">Geometric means, relative to the system allocator. Shorter is better.</text>
</svg>"##,
        height - 16
    )?;
    Ok(svg)
}
