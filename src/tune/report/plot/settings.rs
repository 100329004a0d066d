//! Plots of all the settings.

use plotters::style::{Color, WHITE};

use super::canvas::{
    Align, BEST, COMPLETED, Canvas, Chart, Drawn, FAILED, HEADER, INK, LINE, Mark, PRUNED, Pixel,
    least_length, page, text_width, widest_label,
};
use super::column::Column;
use super::scale::Scale;
use super::trials::{Trials, mark_of};
use crate::Result;
use crate::tune::report::text::shorten;
use crate::tune::{Record, Study};

impl Study {
    /// Draws the score against each setting that is not fixed. A list gets a panel for each of its
    /// first 12 items, and the setting of a case shows the trials that took the case.
    pub fn plot_settings(&self) -> Result<String> {
        let trials = Trials::of(self)?;
        let (columns, y) = (Column::all(self.layout(), &trials.records), trials.scale());
        let mut charts = Vec::new();
        let mut size = (0, HEADER);
        for row in columns.chunks(if columns.len() == 4 { 2 } else { 3 }) {
            let mut corner = (0, size.1);
            for column in row {
                let chart = Chart::new(&column.scale, &y, corner, (310, 210));
                corner.0 = chart.end().0;
                size = (size.0.max(chart.end().0), size.1.max(chart.end().1));
                charts.push(chart);
            }
        }
        page("Score against each setting", &trials.legend(), size, |canvas| {
            columns.iter().zip(&charts).try_for_each(|(column, chart)| {
                chart.draw_axes(canvas, &column.title(), "score")?;
                trials.scatter(canvas, chart, |index, _| column.values[index])
            })
        })
    }

    /// Draws each setting's [`importance`](Self::importance) as a bar, and what they leave
    /// unexplained.
    pub fn plot_importance(&self) -> Result<String> {
        let shares = self.importance()?;
        let rest = (1.0 - shares.iter().map(|(_, share)| share).sum::<f64>()).max(0.0);
        let bars = shares.iter().rev().map(|(name, share)| (shorten(name, 40), *share, COMPLETED));
        let bars: Vec<_> =
            [("(unexplained)".to_owned(), rest, PRUNED)].into_iter().chain(bars).collect();
        let x = Scale::up_to(1.04, 0.2);
        let y = Scale::names(bars.iter().map(|(name, ..)| name.clone()).collect());
        let chart = Chart::new(&x, &y, (-20, HEADER - 16), (560, 30 * bars.len() as i32));

        let legend = [
            (Mark::Bar(COMPLETED), "explained by the setting".to_owned()),
            (Mark::Bar(PRUNED), "noise, or too few trials".to_owned()),
        ];
        page("Importance of each setting", &legend, chart.end(), |canvas| {
            chart.draw_axes(canvas, "share of the score's variance", "")?;
            for (row, &(_, share, colour)) in bars.iter().enumerate() {
                let at = |share, offset| chart.at(share, row as f64 + offset);
                canvas.fill([at(0.0, 0.35), at(share, -0.35)], colour)?;
                canvas.text(&format!("{share:.2}"), at(share + 0.01, 0.0), Align::Start)?;
            }
            Ok(())
        })
    }

    /// Draws parallel coordinates: an axis for each setting and one for the score, and each trial
    /// as a line across them. The better a completed trial, the darker its line. A line passes
    /// below the axes of the cases that its trial did not take.
    pub fn plot_parallel(&self) -> Result<String> {
        let trials = Trials::of(self)?;
        let mut columns = Column::all(self.layout(), &trials.records);
        let finite = |record: &Record| record.score().filter(|score| score.is_finite());
        let values: Vec<_> = trials.records.iter().map(finite).collect();
        let scale = Scale::scores(&values.iter().copied().flatten().collect::<Vec<_>>());
        columns.push(Column { name: "score".into(), scale, values });
        let axes = ParallelAxes::new(&columns);

        // Worst first, so that the best lie on top.
        let loss = |index: usize| {
            trials.records[index].score().map_or(f64::NAN, |score| self.direction().loss(score))
        };
        let mut order: Vec<_> = (0..trials.records.len()).collect();
        order.sort_by(|&a, &b| loss(b).total_cmp(&loss(a)));
        let first_completed = order.partition_point(|&index| loss(index).is_nan());

        let colour = |mark| match mark {
            Mark::Completed => COMPLETED,
            Mark::Pruned => PRUNED,
            Mark::Failed => FAILED,
            _ => BEST,
        };
        let legend =
            trials.legend().into_iter().map(|(mark, text)| (Mark::Line(colour(mark)), text));
        page("Parallel coordinates", &legend.collect::<Vec<_>>(), axes.size, |canvas| {
            let mut best = Vec::new();
            for (rank, &index) in order.iter().enumerate() {
                let record = &trials.records[index];
                let opacity = rank.checked_sub(first_completed).map_or(0.25, |rank| {
                    0.12 + 0.7
                        * ((rank + 1) as f64 / (order.len() - first_completed) as f64).powi(3)
                });
                match trials.is_best(record) {
                    true => best = axes.line(index),
                    false => canvas.line(axes.line(index), colour(mark_of(record)).mix(opacity))?,
                }
            }
            canvas.line(best, BEST.stroke_width(3))?;
            axes.draw(canvas)
        })
    }
}

struct ParallelAxes<'a> {
    /// Each with its place across the page. The last is the score.
    columns: Vec<(&'a Column, i32)>,
    height: i32,
    size: (i32, i32),
}

impl<'a> ParallelAxes<'a> {
    const TOP: i32 = HEADER + 34;
    /// How far below an axis a line passes whose trial lacks the setting.
    const UNUSED: i32 = 20;

    fn new(columns: &'a [Column]) -> Self {
        let height = columns.iter().map(|c| least_length(&c.scale)).fold(330, i32::max);
        // The labels stand left of an axis, and its name is centred above it.
        let (mut x, mut overhang) = (0, 0);
        let placed = columns.iter().map(|column| {
            let half_title = text_width(&column.title()) / 2;
            let room = (overhang + half_title + 16).max(widest_label(&column.scale) + 24);
            x += if x == 0 { room } else { room.max(120) };
            overhang = half_title;
            (column, x)
        });
        let columns = placed.collect();
        Self { columns, height, size: (x + overhang + 24, Self::TOP + height + Self::UNUSED + 18) }
    }

    fn y(&self, position: f64) -> i32 {
        Self::TOP + ((1.0 - position) * f64::from(self.height)).round() as i32
    }

    /// The line of the record with this index. Without a score it ends at the last setting.
    fn line(&self, record: usize) -> Vec<Pixel> {
        let points =
            self.columns.iter().enumerate().filter_map(|(index, &(column, x))| {
                match column.values[record] {
                    Some(value) => Some((x, self.y(column.scale.position(value)))),
                    None => {
                        (index + 1 < self.columns.len()).then(|| (x, self.y(0.0) + Self::UNUSED))
                    }
                }
            });
        points.collect()
    }

    fn draw(&self, canvas: &Canvas) -> Drawn {
        for (index, &(column, x)) in self.columns.iter().enumerate() {
            canvas.line([(x, self.y(1.0)), (x, self.y(0.0))], INK)?;
            canvas.text(&column.title(), (x, Self::TOP - LINE), Align::Middle)?;
            let ticks = column.scale.ticks().iter().map(|(at, label)| (self.y(*at), &**label));
            let is_optional = index + 1 < self.columns.len() && column.values.contains(&None);
            for (y, label) in
                ticks.chain(is_optional.then(|| (self.y(0.0) + Self::UNUSED, "unused")))
            {
                canvas
                    .fill([(x - 8 - text_width(label), y - 7), (x - 5, y + 7)], WHITE.mix(0.8))?;
                canvas.line([(x - 4, y), (x, y)], INK)?;
                canvas.text(label, (x - 7, y), Align::End)?;
            }
        }
        Ok(())
    }
}
