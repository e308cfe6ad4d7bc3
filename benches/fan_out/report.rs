//! The results, as Markdown.

use std::fmt;
use std::time::Duration;

use crate::contender::Contender;
use crate::shape::Shape;
use crate::traffic::Reception;

/// The rows of the second table, as numerator and denominator.
const RATIOS: [(Contender, Contender); 10] = [
    (Contender::Rtpengine, Contender::Replicate),
    (Contender::Rtpengine, Contender::ReplicateNftables),
    (Contender::Replicate, Contender::BareReplicate),
    (Contender::Rtpengine, Contender::Uring),
    (Contender::Rtpengine, Contender::Xdp),
    (Contender::Gstreamer, Contender::Uring),
    (Contender::Gstreamer, Contender::Xdp),
    (Contender::Xdp, Contender::BareXdp),
    (Contender::Uring, Contender::BareUring),
    (Contender::Socket, Contender::BareSendmmsg),
];

/// One run of one contender on one shape.
pub(crate) struct Sample {
    /// CPU time per delivered packet.
    pub(crate) cpu_us: f64,
    pub(crate) lost: u64,
    pub(crate) p50: Duration,
    pub(crate) p99: Duration,
    pub(crate) first_group: Reception,
    pub(crate) resident_bytes: u64,
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cpu_us, lost, p50, p99, .. } = self;
        write!(f, "{cpu_us:.2} µs a packet, p50 {p50:.2?}, p99 {p99:.2?}, {lost} lost")
    }
}

pub(crate) struct Report {
    shapes: Vec<Shape>,
    contenders: Vec<Contender>,
    samples: Vec<(Shape, Contender, Sample)>,
}

impl Report {
    pub(crate) fn new(shapes: &[Shape], contenders: &[Contender]) -> Self {
        Self { shapes: shapes.to_vec(), contenders: contenders.to_vec(), samples: Vec::new() }
    }

    pub(crate) fn add(&mut self, shape: Shape, contender: Contender, sample: Sample) {
        self.samples.push((shape, contender, sample));
    }

    fn runs(&self, shape: Shape, contender: Contender) -> impl Iterator<Item = &Sample> {
        let wanted = self.samples.iter().filter(move |(s, c, _)| (*s, *c) == (shape, contender));
        wanted.map(|(_, _, sample)| sample)
    }

    fn figures(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "| Groups × listeners | Contender | CPU µs per packet (range) | p50 ms | p99 ms | Lost \
             | Resident MiB |\n|---|---|---|---|---|---|---|"
        )?;
        for &shape in &self.shapes {
            for &contender in &self.contenders {
                let over = |figure: fn(&Sample) -> f64| {
                    Spread::of(self.runs(shape, contender).map(figure))
                };
                writeln!(
                    f,
                    "| {shape} | {contender} | {} | {:.2} | {:.2} | {} | {:.1} |",
                    over(|run| run.cpu_us),
                    over(|run| run.p50.as_secs_f64() * 1e3).median,
                    over(|run| run.p99.as_secs_f64() * 1e3).median,
                    self.runs(shape, contender).map(|run| run.lost).sum::<u64>(),
                    over(|run| run.resident_bytes as f64 / f64::from(1 << 20)).median,
                )?;
            }
        }
        Ok(())
    }

    /// Each ratio is taken between neighbouring runs, which met the same noise.
    fn ratios(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ran = |contender| self.contenders.contains(contender);
        let ratios: Vec<_> = RATIOS.iter().filter(|(a, b)| ran(a) && ran(b)).collect();
        if ratios.is_empty() {
            return Ok(());
        }
        write!(f, "\n| CPU per packet |")?;
        for shape in &self.shapes {
            write!(f, " {shape} |")?;
        }
        writeln!(f, "\n|---|{}", "---|".repeat(self.shapes.len()))?;
        for &(above, below) in ratios {
            write!(f, "| {above} ÷ {below} |")?;
            for &shape in &self.shapes {
                let pairs = self.runs(shape, above).zip(self.runs(shape, below));
                write!(f, " {} |", Spread::of(pairs.map(|(a, b)| a.cpu_us / b.cpu_us)))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.figures(f)?;
        self.ratios(f)
    }
}

pub(crate) fn median(values: impl Iterator<Item = f64>) -> f64 {
    Spread::of(values).median
}

/// The median and the range of a figure over several runs.
pub(crate) struct Spread {
    least: f64,
    median: f64,
    most: f64,
}

impl Spread {
    pub(crate) fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = f64::midpoint(values[last / 2], values[last.div_ceil(2)]);
        Self { least: values[0], median, most: values[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2} ({:.2}–{:.2})", self.median, self.least, self.most)
    }
}
