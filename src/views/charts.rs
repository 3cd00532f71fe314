//! The page's charts, as inline SVG. Each is a title and a body, or `None` if it has nothing to show.

use super::Report;
use super::tables::{bytes, printable};
use crate::sizing::{Advice, ComponentSize};
use crate::units::GRANULE;

type Chart = Option<(String, String)>;

/// Okabe and Ito's palette, which readers with any colour vision can tell apart.
const COLOURS: [&str; 7] = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"];
const OTHER: &str = "#8b95a5";
const FREE: &str = "#e6eaf0";
const WIDTH: f64 = 560.0;
/// The plot of a line chart: left, top, width and height.
const PLOT: [f64; 4] = [62.0, 8.0, 478.0, 160.0];

/// A user's text, safe in an element and in a quoted attribute.
pub(super) fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.into_iter().fold(printable(text), |text, (sign, entity)| text.replace(sign, entity))
}

fn figure<'a>(height: f64, shapes: &str, legend: impl Iterator<Item = (&'a str, String)>) -> String {
    let item =
        |(colour, label): (&str, String)| format!("<li><i style=\"background:{colour}\"></i>{}</li>", escape(&label));
    let legend: String = legend.map(item).collect();
    format!("<svg role=\"img\" viewBox=\"0 0 {WIDTH} {height:.0}\">\n{shapes}</svg><ul>{legend}</ul>")
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{}</text>\n", escape(words))
}

fn bar([x, y, width, height]: [f64; 4], colour: &str) -> String {
    format!(
        "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" rx=\"2\" fill=\"{colour}\"/>\n"
    )
}

/// The budget in cells. Granules are shares and not addresses, so each owner's stand together.
pub(super) fn map(report: &Report) -> Chart {
    let (named, others) = report.holdings.split_at(report.holdings.len().min(COLOURS.len()));
    let named =
        named.iter().zip(COLOURS).map(|(one, colour)| (colour, format!("{}: {}", one.pool, one.name), one.bytes));
    let other = others.iter().map(|one| one.bytes).sum::<usize>().saturating_add(report.summary.slack.max(0) as usize);
    let mut parts: Vec<_> = named.chain([(OTHER, "other".into(), other)]).collect();
    let held = parts.iter().map(|part| part.2).fold(0, usize::saturating_add);
    let whole = report.summary.target.min(report.summary.available).max(held).max(1);
    parts.push((FREE, "free".into(), whole - held));

    let unit = whole.div_ceil(512).next_power_of_two().max(GRANULE);
    let cells = whole.div_ceil(unit);
    let columns = ((cells as f64 * 4.0).sqrt().ceil() as usize).max(16);
    let side = WIDTH / columns as f64;
    let cell = |at: usize| {
        // A cell has the colour of the byte in its middle.
        let mut left = at * unit + unit.min(whole - at * unit) / 2;
        let owner = parts.iter().find(|part| left.checked_sub(part.2).map(|rest| left = rest).is_none());
        let (x, y) = ((at % columns) as f64 * side, (at / columns) as f64 * side);
        bar([x, y, side - 2.0, side - 2.0], owner.map_or(FREE, |part| part.0))
    };
    let legend = parts.iter().map(|(colour, name, count)| (*colour, format!("{name}, {}", bytes(*count))));
    let body = figure(cells.div_ceil(columns) as f64 * side, &(0..cells).map(cell).collect::<String>(), legend);
    Some((format!("Granules by owner, {} to a square", bytes(unit)), body))
}

/// Lines of points, from `x[0]` to `x[1]` and from 0 to `top`. `label` writes a value of each axis.
fn lines(series: Vec<(String, Vec<[f64; 2]>)>, x: [f64; 2], top: f64, label: [&dyn Fn(f64) -> String; 2]) -> String {
    let [left, upper, width, height] = PLOT;
    let mut shapes = String::new();
    for quarter in (0..=4).map(|quarter| f64::from(quarter) / 4.0) {
        let y = upper + height * (1.0 - quarter);
        shapes += &bar([left, y, width, 1.0], FREE);
        shapes += &text(left - 6.0, y + 4.0, "end", &label[1](top * quarter));
        shapes +=
            &text(left + width * quarter, upper + height + 16.0, "middle", &label[0](x[0] + (x[1] - x[0]) * quarter));
    }
    let place = |&[at, value]: &[f64; 2]| {
        let across = (at - x[0]) / (x[1] - x[0]).max(f64::MIN_POSITIVE);
        format!("{:.1},{:.1} ", left + width * across, upper + height * (1.0 - value / top.max(f64::MIN_POSITIVE)))
    };
    let colours = || COLOURS.into_iter().cycle();
    for ((_, points), colour) in series.iter().zip(colours()) {
        let points: String = points.iter().map(place).collect();
        shapes += &format!("<polyline fill=\"none\" stroke=\"{colour}\" stroke-width=\"2\" points=\"{points}\"/>\n");
    }
    figure(upper + height + 22.0, &shapes, colours().zip(series.into_iter().map(|(name, _)| name)))
}

fn highest(series: &[(String, Vec<[f64; 2]>)]) -> f64 {
    series.iter().flat_map(|(_, points)| points).map(|point| point[1]).fold(0.0, f64::max)
}

pub(super) fn sizes(report: &Report) -> Chart {
    let (start, end) = (report.resizes.first()?.at.as_secs_f64(), report.summary.uptime.as_secs_f64());
    let end = end.max(report.resizes.last()?.at.as_secs_f64());
    let line = |one: &ComponentSize| {
        let resizes = report.resizes.iter().filter(|resize| resize.component == one.name);
        let steps =
            resizes.flat_map(|resize| [resize.from, resize.to].map(|size| [resize.at.as_secs_f64(), size as f64]));
        let mut points: Vec<_> = steps.chain([[end, one.size as f64]]).collect();
        points.insert(0, [start, points[0][1]]);
        (one.name.clone(), points)
    };
    let series: Vec<_> = report.components.iter().filter(|one| one.greatest != 0).map(line).collect();
    let top = (highest(&series) / (4 * GRANULE) as f64).ceil() * (4 * GRANULE) as f64;
    let body = lines(series, [start, end], top, [&|at| format!("{at:.1} s"), &|size| bytes(size as usize)]);
    Some(("Sizes over time".into(), body))
}

pub(super) fn advice(report: &Report) -> Chart {
    let line = |one: &Advice| {
        let points = one.outcomes.iter().map(|outcome| [outcome.factor, outcome.time.as_secs_f64()]);
        (format!("{}, now {}", one.name, bytes(one.size)), points.collect())
    };
    let series: Vec<_> = report.telling_advice().map(line).collect();
    let top = Some(highest(&series)).filter(|&top| top > 0.0)?;
    let time = |seconds| format!("{:.1?}", std::time::Duration::try_from_secs_f64(seconds).unwrap_or_default());
    let body = lines(series, [0.0, 2.0], top, [&|factor| format!("{factor}x"), &time]);
    Some(("Advice: the time in misses and spills, by size over today's".into(), body))
}

pub(super) fn sessions(report: &Report) -> Chart {
    const ROW: f64 = 22.0;
    let largest = &report.sessions[..report.sessions.len().min(8)];
    let most = largest.iter().map(|one| one.peak.max(one.used)).max()?.max(1) as f64;
    let row = |(at, one): (usize, &super::Holder)| {
        let (y, name) = (at as f64 * ROW, one.name.chars().take(20).collect::<String>());
        let length = |count: usize| [130.0, y + 3.0, 350.0 * count as f64 / most, ROW - 6.0];
        let (name, figure) = (text(124.0, y + 15.0, "end", &name), text(WIDTH, y + 15.0, "end", &bytes(one.used)));
        [name, bar(length(one.peak), FREE), bar(length(one.used), COLOURS[0]), figure].concat()
    };
    let legend = [(COLOURS[0], "used".into()), (FREE, "peak".into())].into_iter();
    let body = figure(largest.len() as f64 * ROW, &largest.iter().enumerate().map(row).collect::<String>(), legend);
    Some((format!("The largest of {} sessions", report.sessions.len()), body))
}
