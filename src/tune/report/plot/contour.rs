//! The score over two settings.

use plotters::style::{Color, RGBColor, WHITE};

use super::canvas::{Align, Canvas, Chart, Drawn, HEADER, INK, Mark, page};
use super::column::Column;
use super::trials::{Trials, mark_of, short_number};
use crate::tune::{Study, spelling};
use crate::{Error, Result};

/// From the best scores to the worst.
const BANDS: [RGBColor; 8] = [
    RGBColor(0x2a, 0x6f, 0xb0),
    RGBColor(0x47, 0x8b, 0xc4),
    RGBColor(0x68, 0xa5, 0xd2),
    RGBColor(0x8b, 0xbb, 0xdd),
    RGBColor(0xac, 0xcf, 0xe6),
    RGBColor(0xc8, 0xde, 0xef),
    RGBColor(0xdb, 0xe9, 0xf5),
    RGBColor(0xec, 0xf2, 0xf9),
];
/// The side in pixels of a square that gets one colour.
const CELL: usize = 4;
/// How many of the nearest trials make the score at a place.
const NEIGHBOURS: usize = 10;
/// A place further than this many pixels from all the trials stays blank.
const MAX_DISTANCE: f64 = 130.0;

impl Study {
    /// Draws the score over two settings as filled contours, with the trials on top. `x` and `y`
    /// are full names, or as `layers[0]` items of a list.
    ///
    /// The score at a place is a mean of the nearest completed trials, whatever their other
    /// settings. Each band holds about as many trials as the next. What is far from all of them
    /// stays blank.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) if a name is not that of a setting that varies, or the
    /// two are the same.
    pub fn plot_contour(&self, x: &str, y: &str) -> Result<String> {
        let trials = Trials::of(self)?;
        let columns = Column::all(self.layout(), &trials.records);
        let find = |name: &str| {
            columns.iter().find(|column| column.name == name).ok_or_else(|| {
                let names: Vec<_> = columns.iter().map(|column| &*column.name).collect();
                let hint = spelling::hint(name, &names);
                Error::config(format!("there is no setting `{name}` that varies; {hint}"))
            })
        };
        if x == y {
            return Err(Error::config(format!("a contour needs two settings, not `{x}` twice")));
        }
        let (x, y) = (find(x)?, find(y)?);
        let chart = Chart::new(&x.scale, &y.scale, (0, HEADER - 10), (560, 420));

        let placed = trials.records.iter().enumerate().filter_map(|(index, record)| {
            Some((record, chart.at(x.values[index]?, y.values[index]?)))
        });
        let placed: Vec<_> = placed.collect();
        let scored = placed.iter().filter_map(|&(record, at)| {
            Some((record.score().filter(|score| score.is_finite())?, at))
        });
        let mut scored: Vec<_> = scored.collect();
        scored.sort_by(|a, b| self.direction().loss(a.0).total_cmp(&self.direction().loss(b.0)));

        let size = (chart.end().0 + 90, chart.end().1);
        page("Score over two settings", &trials.legend(), size, |canvas| {
            chart.draw_axes(canvas, &x.title(), &y.title())?;
            if !scored.is_empty() {
                draw_bands(canvas, &chart, &scored)?;
                draw_key(canvas, &chart, &scored)?;
            }
            for &(record, at) in &placed {
                canvas.circle(at, 5, WHITE.mix(0.85).filled())?;
                canvas.mark(mark_of(record), at)?;
            }
            let best = placed.iter().find(|(record, _)| trials.is_best(record));
            best.map_or(Ok(()), |&(_, at)| canvas.mark(Mark::Best, at))
        })
    }
}

/// `scored` is best first. It is their ranks that are averaged, which no outlier can sway.
fn draw_bands(canvas: &Canvas, chart: &Chart, scored: &[(f64, (i32, i32))]) -> Drawn {
    let mut ranks = Vec::with_capacity(scored.len());
    for equals in scored.chunk_by(|a, b| a.0 == b.0) {
        let middle = ranks.len() as f64 + equals.len() as f64 / 2.0;
        ranks.extend(equals.iter().map(|&(_, at)| (middle / scored.len() as f64, at)));
    }
    let mut near = Vec::new();
    let mut band_at = |x: i32, y: i32| {
        let distance = |at: (i32, i32)| f64::from(at.0 - x).hypot(f64::from(at.1 - y)) + 6.0;
        near.clear();
        near.extend(ranks.iter().map(|&(rank, at)| (distance(at), rank)));
        if near.iter().all(|(distance, _)| *distance > MAX_DISTANCE) {
            return None;
        }
        // The weights fall to 0 at the first trial left out, so the surface has no jumps.
        let radius = match near.len() > NEIGHBOURS {
            true => near.select_nth_unstable_by(NEIGHBOURS, |a, b| a.0.total_cmp(&b.0)).1.0 + 1.0,
            false => f64::INFINITY,
        };
        let (mut sum, mut total) = (0.0, 0.0);
        for &(distance, rank) in near.iter().filter(|(distance, _)| *distance < radius) {
            let weight = (1.0 / distance - 1.0 / radius).powi(2);
            (sum, total) = (sum + weight * rank, total + weight);
        }
        Some(((sum / total * BANDS.len() as f64) as usize).min(BANDS.len() - 1))
    };

    let (right, bottom, cell) = (chart.left + chart.width, chart.top + chart.height, CELL as i32);
    for y in (chart.top..bottom).step_by(CELL) {
        let cells = (chart.left + 1..right).step_by(CELL);
        let cells: Vec<_> = cells.map(|x| (x, band_at(x + cell / 2, y + cell / 2))).collect();
        for run in cells.chunk_by(|a, b| a.1 == b.1) {
            let (x, Some(band)) = run[0] else { continue };
            // Each overlaps the next by a pixel, or seams would show when the picture is scaled.
            let end = ((run[run.len() - 1].0 + cell + 1).min(right), (y + cell + 1).min(bottom));
            canvas.fill([(x, y), end], BANDS[band])?;
        }
    }
    Ok(())
}

/// The bands from the top down, with the score at each border.
fn draw_key(canvas: &Canvas, chart: &Chart, scored: &[(f64, (i32, i32))]) -> Drawn {
    let x = chart.left + chart.width + 18;
    let y = |border: usize| chart.top + 24 + 36 * border as i32;
    canvas.text("score", (x, chart.top + 6), Align::Start)?;
    for (band, &colour) in BANDS.iter().enumerate() {
        canvas.fill([(x, y(band)), (x + 16, y(band + 1))], colour)?;
    }
    for border in 0..=BANDS.len() {
        let score = scored[(border * scored.len() / BANDS.len()).min(scored.len() - 1)].0;
        canvas.line([(x, y(border)), (x + 20, y(border))], INK)?;
        canvas.text(&short_number(score), (x + 24, y(border)), Align::Start)?;
    }
    Ok(())
}
