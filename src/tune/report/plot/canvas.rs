//! A page to draw on, in pixels, and the parts that all plots share.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::scale::Scale;
use crate::error::BoxError;
use crate::{Error, Result};

pub(super) type Drawn = Result<(), BoxError>;
pub(super) type Pixel = (i32, i32);

pub(super) const COMPLETED: RGBColor = RGBColor(0x1f, 0x6f, 0xb4);
pub(super) const BEST: RGBColor = RGBColor(0xe0, 0x6c, 0x00);
pub(super) const PRUNED: RGBColor = RGBColor(0x8c, 0x8c, 0x8c);
pub(super) const FAILED: RGBColor = RGBColor(0xc2, 0x18, 0x3c);
pub(super) const INK: RGBColor = RGBColor(0x22, 0x22, 0x22);
const GRID: RGBColor = RGBColor(0xe6, 0xe6, 0xe6);

/// The height of the title and the legend.
pub(super) const HEADER: i32 = 66;
/// The height of a line of text.
pub(super) const LINE: i32 = 15;

/// No font is at hand to measure with, so this is a generous guess.
pub(super) fn text_width(text: &str) -> i32 {
    (unicode_width::UnicodeWidthStr::width(text) as i32 * 15 + 1) / 2
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mark {
    Completed,
    Best,
    Pruned,
    Failed,
    Line(RGBColor),
    Bar(RGBColor),
}

/// Where a text lies from its place. It is always centred the other way.
#[derive(Clone, Copy)]
pub(super) enum Align {
    Start,
    Middle,
    End,
    /// Reads upwards.
    UpMiddle,
    UpEnd,
}

pub(super) struct Canvas<'a>(DrawingArea<SVGBackend<'a>, Shift>);

/// A whole SVG document, widened if its legend needs that.
pub(super) fn page(
    title: &str,
    legend: &[(Mark, String)],
    (width, height): (i32, i32),
    content: impl FnOnce(&Canvas) -> Drawn,
) -> Result<String> {
    let entry_width = |text: &str| 42 + text_width(text);
    let legend_width: i32 = legend.iter().map(|(_, text)| entry_width(text)).sum();
    let width = width.max(legend_width + 20).max(text_width(title) * 3 / 2);
    let paint = |canvas: Canvas| -> Drawn {
        canvas.0.fill(&WHITE)?;
        let style = TextStyle::from(("sans-serif", 22)).pos(Pos::new(HPos::Center, VPos::Center));
        canvas.0.draw(&Text::new(title, (width / 2, 22), style.color(&INK)))?;
        let mut x = (width - legend_width) / 2 + 16;
        for (mark, text) in legend {
            canvas.mark(*mark, (x, 50))?;
            canvas.text(text, (x + 14, 50), Align::Start)?;
            x += entry_width(text);
        }
        content(&canvas)?;
        Ok(canvas.0.present()?)
    };
    let mut svg = String::new();
    let backend = SVGBackend::with_string(&mut svg, (width as u32, height as u32));
    paint(Canvas(backend.into_drawing_area())).map_err(Error::failed)?;
    Ok(svg)
}

impl Canvas<'_> {
    pub(super) fn text(&self, text: &str, at: Pixel, align: Align) -> Drawn {
        let (anchor, turn) = match align {
            Align::Start => (HPos::Left, FontTransform::None),
            Align::Middle => (HPos::Center, FontTransform::None),
            Align::End => (HPos::Right, FontTransform::None),
            Align::UpMiddle => (HPos::Center, FontTransform::Rotate270),
            Align::UpEnd => (HPos::Right, FontTransform::Rotate270),
        };
        let style = TextStyle::from(("sans-serif", 15)).pos(Pos::new(anchor, VPos::Center));
        Ok(self.0.draw(&Text::new(text, at, style.transform(turn).color(&INK)))?)
    }

    pub(super) fn line(
        &self,
        points: impl Into<Vec<Pixel>>,
        style: impl Into<ShapeStyle>,
    ) -> Drawn {
        Ok(self.0.draw(&PathElement::new(points, style))?)
    }

    pub(super) fn fill(&self, corners: [Pixel; 2], colour: impl Color) -> Drawn {
        Ok(self.0.draw(&Rectangle::new(corners, colour.filled()))?)
    }

    pub(super) fn circle(&self, at: Pixel, radius: i32, style: impl Into<ShapeStyle>) -> Drawn {
        Ok(self.0.draw(&Circle::new(at, radius, style))?)
    }

    pub(super) fn mark(&self, mark: Mark, (x, y): Pixel) -> Drawn {
        match mark {
            Mark::Completed => self.circle((x, y), 3, COMPLETED.mix(0.6).filled()),
            Mark::Best => self.circle((x, y), 6, BEST.stroke_width(2)),
            Mark::Pruned => {
                self.line([(x - 3, y - 3), (x + 3, y - 3), (x, y + 3), (x - 3, y - 3)], PRUNED)
            }
            Mark::Failed => {
                self.line([(x - 3, y - 3), (x + 3, y + 3)], FAILED.stroke_width(2))?;
                self.line([(x - 3, y + 3), (x + 3, y - 3)], FAILED.stroke_width(2))
            }
            Mark::Line(colour) => self.line([(x - 9, y), (x + 9, y)], colour.stroke_width(2)),
            Mark::Bar(colour) => self.fill([(x - 6, y - 6), (x + 6, y + 6)], colour),
        }
    }
}

/// Two axes, and the rectangle between them.
pub(super) struct Chart<'a> {
    pub(super) x: &'a Scale,
    pub(super) y: &'a Scale,
    pub(super) left: i32,
    pub(super) top: i32,
    pub(super) width: i32,
    pub(super) height: i32,
}

impl<'a> Chart<'a> {
    /// A chart whose labels begin at `corner`. The rectangle is of this size, or as much larger as
    /// it takes to label every category.
    pub(super) fn new(
        x: &'a Scale,
        y: &'a Scale,
        corner: Pixel,
        (width, height): (i32, i32),
    ) -> Self {
        let (width, height) = (width.max(least_length(x)), height.max(least_length(y)));
        Self { x, y, left: corner.0 + 38 + widest_label(y), top: corner.1 + 20, width, height }
    }

    /// The far corner of its labels.
    pub(super) fn end(&self) -> Pixel {
        (self.left + self.width + 28, self.top + self.height + self.x_label_height() + 36)
    }

    fn turns_labels(&self) -> bool {
        (widest_label(self.x) + 6) * self.x.ticks().len() as i32 > self.width
    }

    fn x_label_height(&self) -> i32 {
        if self.turns_labels() { widest_label(self.x) } else { LINE }
    }

    pub(super) fn at(&self, x: f64, y: f64) -> Pixel {
        self.pixel(self.x.position(x), self.y.position(y))
    }

    /// The place for a trial that has no score to show: just above the rectangle.
    pub(super) fn above(&self, x: f64) -> Pixel {
        (self.pixel(self.x.position(x), 0.0).0, self.top - 8)
    }

    /// For positions along the two axes, from 0 to 1.
    pub(super) fn pixel(&self, across: f64, up: f64) -> Pixel {
        let along = |share: f64, length: i32| (share * f64::from(length)).round() as i32;
        (self.left + along(across, self.width), self.top + along(1.0 - up, self.height))
    }

    pub(super) fn draw_axes(&self, canvas: &Canvas, x_name: &str, y_name: &str) -> Drawn {
        let (right, bottom) = (self.left + self.width, self.top + self.height);
        for (across, label) in self.x.ticks() {
            let x = self.pixel(*across, 0.0).0;
            canvas.line([(x, self.top), (x, bottom + 4)], GRID)?;
            match self.turns_labels() {
                true => canvas.text(label, (x, bottom + 8), Align::UpEnd)?,
                false => canvas.text(label, (x, bottom + 14), Align::Middle)?,
            }
        }
        for (up, label) in self.y.ticks() {
            let y = self.pixel(0.0, *up).1;
            canvas.line([(self.left - 4, y), (right, y)], GRID)?;
            canvas.text(label, (self.left - 8, y), Align::End)?;
        }
        canvas.line([(self.left, self.top), (self.left, bottom), (right, bottom)], INK)?;
        let below = (self.left + self.width / 2, bottom + self.x_label_height() + 20);
        canvas.text(x_name, below, Align::Middle)?;
        let beside = (self.left - widest_label(self.y) - 22, self.top + self.height / 2);
        canvas.text(y_name, beside, Align::UpMiddle)
    }
}

pub(super) fn widest_label(scale: &Scale) -> i32 {
    scale.ticks().iter().map(|(_, label)| text_width(label)).max().unwrap_or(0)
}

/// The length at which an axis has a line of text for each label.
pub(super) fn least_length(scale: &Scale) -> i32 {
    (LINE + 1) * scale.ticks().len() as i32
}
