//! A [`Report`] as text.

use std::fmt;

use unicode_width::UnicodeWidthStr;

use super::report::{Latency, Report, StepReport};
use super::text::{amount, count, counted, printable, quoted, shortened, time};
use crate::engine::Role;

const COLUMNS: usize = 100;

const HEADS: [&str; 11] = [
    "step", "workers", "in", "out", "items/s", "p50", "p99", "full", "working", "starved",
    "held up",
];

type Row = [String; HEADS.len()];

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows = vec![HEADS.map(String::from)];
        rows.extend(self.sources.iter().chain(self.steps()).map(row));
        if let Some(share) = self.reader {
            let mut reader = Row::default();
            (reader[0], reader[8], reader[9]) =
                ("reader".into(), percent(share), percent(1.0 - share));
            rows.push(reader);
        }
        write_rows(f, &rows)?;

        writeln!(f)?;
        for line in self.steps().iter().filter_map(mishaps).chain([self.summary()]) {
            writeln!(f, "{}", wrapped(&line))?;
        }
        f.write_str(&wrapped(self.advice()))
    }
}

impl Report {
    fn summary(&self) -> String {
        let items = match self.total().filter(|&total| total != self.done()) {
            Some(total) => format!("{} of {}", self.done(), counted(total, "item", "items")),
            None => counted(self.done(), "item", "items"),
        };
        let (elapsed, rate) = (time(self.elapsed()), amount(self.throughput()));
        let [p50, p99] = quantiles(&self.latency);
        let latency =
            if p50.is_empty() { p50 } else { format!("; end to end p50 {p50}, p99 {p99}") };
        format!("{items} in {elapsed}, {rate} a second{latency}.")
    }
}

/// What does not apply to a node is left blank.
fn row(step: &StepReport) -> Row {
    let (is_step, timed) =
        (step.role != Role::Source, step.working() + step.starved() + step.held_up() > 0.0);
    let when = |applies: bool, text: String| if applies { text } else { String::new() };
    let workers =
        if step.workers() == usize::MAX { "any".into() } else { count(step.workers() as u64) };
    let [p50, p99] = quantiles(&step.latency);
    [
        printable(step.name()),
        when(matches!(step.role, Role::Work(_)), workers),
        when(is_step, count(step.items_in())),
        count(step.items_out()),
        amount(step.throughput()),
        p50,
        p99,
        step.fullness().map(percent).unwrap_or_default(),
        when(timed, percent(step.working())),
        when(timed && is_step, percent(step.starved())),
        when(timed, percent(step.held_up())),
    ]
}

fn quantiles(latency: &Latency) -> [String; 2] {
    [0.5, 0.99].map(|quantile| latency.get(quantile).map(time).unwrap_or_default())
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

/// The names get the room that the figures leave.
fn write_rows(f: &mut fmt::Formatter<'_>, rows: &[Row]) -> fmt::Result {
    let widths: [usize; HEADS.len()] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let room = |gap: usize| COLUMNS - widths[1..].iter().map(|width| width + gap).sum::<usize>();
    let gap = if widths[0] <= room(2) { 2 } else { 1 };
    let names = widths[0].min(room(gap));
    for row in rows {
        let name = shortened(&row[0], names);
        let mut line = format!("{name}{}", " ".repeat(names.saturating_sub(name.width())));
        for (cell, width) in row.iter().zip(widths).skip(1) {
            line.push_str(&format!("{cell:>0$}", width + gap));
        }
        writeln!(f, "{}", line.trim_end())?;
    }
    Ok(())
}

fn mishaps(step: &StepReport) -> Option<String> {
    let counts = [
        (step.errors(), "error", "errors"),
        (step.retries(), "retry", "retries"),
        (step.restarts(), "restart", "restarts"),
    ];
    let some = counts.iter().filter(|(count, ..)| *count > 0);
    let some: Vec<_> = some.map(|&(count, one, many)| counted(count, one, many)).collect();
    (!some.is_empty()).then(|| format!("{} had {}.", quoted(step.name()), some.join(", ")))
}

fn wrapped(sentence: &str) -> String {
    let mut lines = vec![String::new()];
    for word in sentence.split_inclusive(' ') {
        match lines.last_mut().filter(|line| line.width() + word.trim_end().width() <= COLUMNS) {
            Some(line) => line.push_str(word),
            None => lines.push(word.to_owned()),
        }
    }
    lines.iter().map(|line| line.trim_end()).collect::<Vec<_>>().join("\n")
}
