//! Plots of the scores alone.

use plotters::style::Color;

use super::canvas::{BEST, COMPLETED, Chart, FAILED, HEADER, Mark, PRUNED, page};
use super::scale::{Scale, round_step};
use super::trials::{Trials, mark_of};
use crate::Result;
use crate::tune::{Record, Study};

const SIZE: (i32, i32) = (660, 330);
/// A longer curve is drawn through about this many of its scores.
const MAX_POINTS: usize = 300;

/// Each plot is a whole SVG document, with a legend that gives the best score. A pruned trial is
/// shown at its last score, and a trial that failed or has no finite score just above the chart.
/// Scores are on a log scale if they are all positive and span a factor of 100.
///
/// ```
/// use pipeln::tune::{Distribution, Space, Study};
///
/// let unit = Distribution::real(0.0..=1.0);
/// let space = Space::new().add("x", unit.clone()).add("y", unit);
/// let study = Study::minimize(space).trials(20).in_memory()?;
/// while let Some(trial) = study.ask()? {
///     study.tell(&trial, trial.get("x")?)?;
/// }
/// for svg in [study.plot_history()?, study.plot_parallel()?, study.plot_contour("x", "y")?] {
///     assert!(svg.starts_with("<svg"));
/// }
/// # Ok::<(), pipeln::Error>(())
/// ```
impl Study {
    /// Draws each score, and the best score so far, against the study's running time.
    pub fn plot_history(&self) -> Result<String> {
        let trials = Trials::of(self)?;
        let end = trials.records.iter().map(Record::finished_at).max();
        let end = end.map_or(1.0, |end| end.as_secs_f64());
        let units = [("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0)];
        let (unit, length) = units.into_iter().find(|u| end >= 2.0 * u.1).unwrap_or(("ms", 1e-3));
        let time = |record: &Record| record.finished_at().as_secs_f64() / length;
        let (x, y) = (Scale::numbers(&[0.0, end / length], false), trials.scale());
        let chart = Chart::new(&x, &y, (0, HEADER), SIZE);

        let mut scored: Vec<_> = trials.scored().collect();
        scored.sort_by_key(|(record, _)| record.finished_at());
        let (mut line, mut best) = (Vec::new(), None);
        for (record, score) in scored {
            let loss = |score| self.direction().loss(score);
            if best.is_none_or(|best| loss(score) < loss(best)) {
                line.extend(best.into_iter().chain([score]).map(|y| chart.at(time(record), y)));
                best = Some(score);
            }
        }
        line.extend(best.map(|best| chart.at(end / length, best)));

        let mut legend = trials.legend();
        legend.extend(best.map(|_| (Mark::Line(BEST), "best so far".to_owned())));
        page("Scores over time", &legend, chart.end(), |canvas| {
            chart.draw_axes(canvas, &format!("time ({unit})"), "score")?;
            canvas.line(line, BEST.stroke_width(2))?;
            trials.scatter(canvas, &chart, |_, record| Some(time(record)))
        })
    }

    /// Draws the [`scores`](Record::scores) of each trial over its progress, with a mark where it
    /// completed, failed or was pruned.
    pub fn plot_progress(&self) -> Result<String> {
        let trials = Trials::of(self)?;
        let curves: Vec<Vec<_>> = trials.records.iter().map(|r| curve(r.scores())).collect();
        let longest = trials.records.iter().map(|record| record.scores().len()).max();
        let x = Scale::numbers(&[1.0, longest.unwrap_or(1).max(1) as f64], false);
        let y = Scale::scores(&curves.iter().flatten().map(|point| point.1).collect::<Vec<_>>());
        let chart = Chart::new(&x, &y, (0, HEADER), SIZE);

        let mut order: Vec<_> = trials.records.iter().zip(&curves).collect();
        order.sort_by_key(|(record, _)| (trials.is_best(record), record.score().is_some()));
        page("Scores of each trial over its progress", &trials.legend(), chart.end(), |canvas| {
            chart.draw_axes(canvas, "scores given", "score")?;
            for (record, curve) in order {
                let line: Vec<_> = curve.iter().map(|&(x, y)| chart.at(x, y)).collect();
                let (end, mark) = (line.last().copied(), mark_of(record));
                let style = match mark {
                    _ if trials.is_best(record) => BEST.stroke_width(2),
                    Mark::Completed => COMPLETED.mix(0.5).into(),
                    Mark::Pruned => PRUNED.mix(0.5).into(),
                    _ => FAILED.mix(0.5).into(),
                };
                canvas.line(line, style)?;
                let end = end.unwrap_or_else(|| chart.above(1.0));
                canvas.mark(mark, end)?;
                if trials.is_best(record) {
                    canvas.mark(Mark::Best, end)?;
                }
            }
            Ok(())
        })
    }

    /// Draws the distribution of the completed trials' scores, as a histogram.
    pub fn plot_scores(&self) -> Result<String> {
        let trials = Trials::of(self)?;
        let scores: Vec<_> = trials.scored().map(|(_, score)| score).collect();
        let x = Scale::scores(&scores);
        let mut counts = vec![0.0; ((scores.len() as f64).sqrt() as usize * 2).clamp(5, 41) | 1];
        let bins = counts.len();
        for &score in &scores {
            counts[((x.share(score) * bins as f64) as usize).min(bins - 1)] += 1.0;
        }
        let most = counts.iter().copied().fold(1.0, f64::max);
        let y = Scale::up_to(most, round_step(most / 6.0).max(1.0));
        let chart = Chart::new(&x, &y, (0, HEADER), SIZE);

        let mut legend = vec![(
            Mark::Bar(COMPLETED),
            format!("{} of {} trials", scores.len(), trials.records.len()),
        )];
        legend.extend(trials.best_entry(Mark::Line(BEST)));
        page("Distribution of the scores", &legend, chart.end(), |canvas| {
            chart.draw_axes(canvas, "score", "trials")?;
            let edge = |bin: usize| Scale::position_of_share(bin as f64 / bins as f64);
            for (bin, &count) in counts.iter().enumerate().filter(|(_, count)| **count > 0.0) {
                let (left, top) = chart.pixel(edge(bin), y.position(count));
                canvas.fill([(left + 1, top), chart.pixel(edge(bin + 1), 0.0)], COMPLETED)?;
            }
            let best = trials.best.as_ref().and_then(Record::score).filter(|x| x.is_finite());
            let line = best.map(|best| [0.0, 1.0].map(|up| chart.pixel(x.position(best), up)));
            line.map_or(Ok(()), |line| canvas.line(line, BEST.stroke_width(2)))
        })
    }
}

/// The finite scores, each after its count.
fn curve(scores: &[f64]) -> Vec<(f64, f64)> {
    let every = scores.len().div_ceil(MAX_POINTS);
    let kept = (1..).zip(scores).filter(|&(n, _)| (n - 1) % every == 0 || n == scores.len());
    kept.filter(|(_, score)| score.is_finite()).map(|(n, &score)| (n as f64, score)).collect()
}
