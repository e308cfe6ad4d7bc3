//! Renders the report as one self-contained HTML page.

use std::fmt::{self, Display, Formatter, Write};
use std::time::SystemTime;

use indicatif::HumanCount;

use super::delays::Delays;
use super::limits::millis;
use super::plot::{Line, Plot, Ticks, even_ticks};
use super::report::Report;
use super::timeline::{INTERVAL, Interval};

/// The percentile plot runs from 0 to this many nines, that is, to 99.999%.
const NINES: u32 = 5;
/// The most points in a line. A longer run plots the highest value of each group of seconds.
const MAX_POINTS: usize = 600;
/// The limit of KPIs 1 and 3 of TS 22.179, in microseconds.
const LIMIT_US: f64 = 300_000.0;

/// Displays a report as HTML.
pub(super) struct Page<'a>(pub(super) &'a Report);

/// Displays text with HTML's special characters escaped.
struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|letter| match letter {
            '<' | '>' | '&' | '"' | '\'' => write!(f, "&#{};", u32::from(letter)),
            _ => f.write_char(letter),
        })
    }
}

fn row(f: &mut Formatter<'_>, tag: &str, cells: &[impl AsRef<str>]) -> fmt::Result {
    write!(f, "<tr>")?;
    for cell in cells {
        write!(f, "<{tag}>{}</{tag}>", Escaped(cell.as_ref()))?;
    }
    writeln!(f, "</tr>")
}

fn table<const N: usize>(
    f: &mut Formatter<'_>,
    title: &str,
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> fmt::Result {
    writeln!(f, "<h2>{title}</h2><table>")?;
    row(f, "th", &head)?;
    for cells in rows {
        row(f, "td", &cells)?;
    }
    writeln!(f, "</table>")
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let title = Escaped(&report.title);
        let style = include_str!("page.css");
        let now = humantime::format_rfc3339_seconds(SystemTime::now());
        writeln!(
            f,
            "<!DOCTYPE html>\n<html lang='en'><meta charset='utf-8'>\
             <meta name='viewport' content='width=device-width, initial-scale=1'>\
             <title>{title}</title><style>\n{style}</style><h1>{title}</h1>\
             <p class='note'>mcx-router {} load, {now}, seed {}</p>",
            env!("CARGO_PKG_VERSION"),
            report.seed
        )?;
        let class = if report.failures.is_empty() { "good" } else { "bad" };
        writeln!(f, "<p class='verdict {class}'>{}</p>", Escaped(&report.verdict()))?;
        for remark in report.remarks() {
            writeln!(f, "<p>{}</p>", Escaped(&remark))?;
        }
        if let Some(capacity) = &report.capacity {
            let trials = capacity.trials.iter().map(|trial| {
                let listeners = HumanCount(trial.listeners as u64).to_string();
                [listeners, trial.groups.to_string(), millis(trial.p99_us), trial.verdict()]
            });
            table(f, &capacity.to_string(), ["Listeners", "Groups", "p99", "Outcome"], trials)?;
        }
        writeln!(f, "<h2>The run</h2><table class='facts'>")?;
        for (name, fact) in report.facts() {
            row(f, "td", &[name, fact.as_str()])?;
        }
        writeln!(f, "</table>")?;

        let kpis = report.ts_22179.iter().map(|kpi| {
            let verdict = kpi.verdict();
            let percentile = format!("{}%", kpi.percentile);
            [kpi.name.into(), percentile, millis(kpi.limit_us), millis(kpi.measured_us), verdict]
        });
        table(
            f,
            "Against TS 22.179",
            ["Indicator", "Share", "Limit", "Measured", "Verdict"],
            kpis,
        )?;
        writeln!(
            f,
            "<p class='note'>The limits are for the whole path. These figures leave out the radio \
             link, the codec and the jitter buffer, and say nothing of packets that were lost. \
             KPI 2 includes call set-up, and is measured only with SIP radios.</p>"
        )?;
        write!(f, "{}", percentiles(report))?;
        table(f, "Latency in µs", Report::LATENCY_HEAD, report.latency_rows())?;
        for plot in over_time(&report.intervals) {
            write!(f, "{plot}")?;
        }
        writeln!(f, "</html>")
    }
}

/// Returns the position of a delay on the logarithmic latency axis.
fn log_position(micros: u64) -> f64 {
    (micros.max(1) as f64).log10()
}

/// Returns a tick for each power of ten, from 10 µs to above every line and the limit.
fn latency_ticks(lines: &[Line]) -> Ticks {
    let heights = lines.iter().flat_map(|line| &line.points).map(|point| point.1);
    let top = heights.fold(LIMIT_US.log10(), f64::max).ceil() as u32;
    let label = |power: u32| match power {
        0..3 => format!("{} µs", 10u64.pow(power)),
        3..6 => format!("{} ms", 10u64.pow(power - 3)),
        _ => format!("{} s", 10u64.pow(power - 6)),
    };
    (1..=top).map(|power| (power.into(), label(power))).collect()
}

fn latency_plot(title: &'static str, x: Ticks, lines: Vec<Line>) -> Plot {
    let limit = Some((LIMIT_US.log10(), "300 ms: TS 22.179, KPIs 1 and 3"));
    Plot { title, x, y: latency_ticks(&lines), lines, limit }
}

/// Plots each kind of delay against the percentile.
fn percentiles(report: &Report) -> Plot {
    // A line ends where its samples do: 100 of them say nothing of the 99.9th percentile.
    let curve = |delays: &Delays| {
        let nines = (0..=NINES * 20).map(|step| f64::from(step) / 20.0);
        let known = nines.take_while(|nines| 10f64.powf(*nines) <= 2.0 * delays.count() as f64);
        known.map(|nines| (nines, log_position(delays.at(1.0 - 10f64.powf(-nines))))).collect()
    };
    let measured =
        report.latencies.each().enumerate().filter(|(_, (_, delays))| delays.count() > 0);
    let lines =
        measured.map(|(colour, (name, delays))| Line { name, colour, points: curve(delays) });
    let labels = ["0%", "90%", "99%", "99.9%", "99.99%", "99.999%"].map(String::from);
    let x = (0..=NINES).map(f64::from).zip(labels).collect();
    latency_plot("Latency by percentile", x, lines.collect())
}

/// Plots the mouth-to-ear delay and the packet rate against time.
fn over_time(intervals: &[Interval]) -> [Plot; 2] {
    // The last interval is left out, because it is cut short and holds the silence at the end.
    let whole = Vec::from_iter(
        intervals.iter().filter(|interval| interval.length >= INTERVAL || intervals.len() == 1),
    );
    let line = |name, colour, value: &dyn Fn(&Interval) -> Option<f64>| {
        let stretches = whole.chunks(whole.len().div_ceil(MAX_POINTS).max(1));
        let points = stretches.filter_map(|stretch| {
            let highest = stretch.iter().filter_map(|interval| value(interval)).reduce(f64::max)?;
            Some(((stretch[0].start + stretch[0].length / 2).as_secs_f64(), highest))
        });
        Line { name, colour, points: points.collect() }
    };
    let heard =
        |interval: &Interval| Some(interval.mouth_to_ear).filter(|summary| summary.count > 0);
    let latencies = vec![
        line("median", 0, &|interval| heard(interval).map(|summary| log_position(summary.p50_us))),
        line("p99", 3, &|interval| heard(interval).map(|summary| log_position(summary.p99_us))),
        line("maximum", 2, &|interval| heard(interval).map(|summary| log_position(summary.max_us))),
    ];
    let rate = line("delivered", 0, &|interval| {
        Some(interval.mouth_to_ear.count as f64 / interval.length.as_secs_f64())
    });
    let end = whole.last().map_or(0.0, |last| (last.start + last.length).as_secs_f64());
    let x = even_ticks(end.round(), |at| format!("{at} s"));
    let max_rate = rate.points.iter().map(|point| point.1).fold(0.0, f64::max);
    let y = even_ticks(max_rate, |at| HumanCount(at as u64).to_string());
    [
        latency_plot("Mouth to ear, second by second", x.clone(), latencies),
        Plot { title: "Packets a second", x, y, lines: vec![rate], limit: None },
    ]
}
