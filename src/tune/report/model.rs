//! Predicts the score from the settings, with small boosted trees whose leaves are lines.
//!
//! The lines let a few dozen trials show a smooth effect. Trees of one cut come first, and deeper
//! ones only for what those leave, so an effect is not taken for an interaction. Both stop growing
//! when trials that they have not seen are no longer predicted better.

use crate::tune::distribution::Axis;

const FOLDS: usize = 5;
/// The places at which an axis of numbers can be cut.
const BINS: usize = 24;
const LEARNING_RATE: f64 = 0.25;
const MAX_ROUNDS: usize = 120;
/// The rounds without a gain after which there are no more.
const MAX_IDLE_ROUNDS: usize = 8;
const MIN_LEAF: f64 = 2.0;
/// Keep a leaf's level and slope near 0 while it has few rows, or they lie close together.
const LEVEL_PENALTY: f64 = 1.0;
const SLOPE_PENALTY: f64 = 0.03;

pub(super) struct Row {
    /// For each axis: a category's index, a number's cdf, or NaN if it is not in use.
    pub(super) point: Vec<f64>,
    pub(super) score: f64,
    /// They average 1.
    pub(super) weight: f64,
}

pub(super) struct Model {
    /// Of all the folds.
    trees: Vec<Tree>,
    /// For each row, the error of the fold that did not see it.
    pub(super) errors: Vec<f64>,
}

impl Model {
    pub(super) fn fit(axes: &[Axis], rows: &[Row]) -> Self {
        let mut folds: Vec<_> = (0..FOLDS).map(|index| Fold::new(index, rows)).collect();
        let errors = |folds: &[Fold]| -> Vec<f64> {
            (0..rows.len()).map(|row| folds[row % FOLDS].residuals[row]).collect()
        };
        let loss = |folds: &[Fold]| -> f64 {
            errors(folds).iter().zip(rows).map(|(error, row)| row.weight * error * error).sum()
        };
        for depth in [1, 2] {
            let (mut least, mut idle) = (loss(&folds), 0);
            for _ in 0..MAX_ROUNDS {
                folds.iter_mut().for_each(|fold| fold.add_tree(axes, rows, depth));
                let now = loss(&folds);
                (least, idle) = if now < 0.999 * least { (now, 0) } else { (least, idle + 1) };
                if idle == MAX_IDLE_ROUNDS {
                    break;
                }
            }
            folds.iter_mut().for_each(|fold| (0..idle).for_each(|_| fold.remove_tree(rows)));
        }
        let errors = errors(&folds);
        Self { trees: folds.into_iter().flat_map(|fold| fold.trees).flatten().collect(), errors }
    }

    /// Up to a constant.
    pub(super) fn predict(&self, point: &[f64]) -> f64 {
        let sum: f64 = self.trees.iter().map(|tree| tree.predict(point)).sum();
        sum * LEARNING_RATE / FOLDS as f64
    }
}

/// A model of the rows whose index does not leave this fold's as its remainder.
struct Fold {
    seen: Vec<usize>,
    /// For every row, seen or not.
    residuals: Vec<f64>,
    /// One for each round, unless there was no cut to make.
    trees: Vec<Option<Tree>>,
}

impl Fold {
    fn new(index: usize, rows: &[Row]) -> Self {
        let seen: Vec<_> = (0..rows.len()).filter(|row| row % FOLDS != index).collect();
        let sum = |term: fn(&Row) -> f64| seen.iter().map(|&row| term(&rows[row])).sum::<f64>();
        let mean = sum(|row| row.weight * row.score) / sum(|row| row.weight);
        Self { seen, residuals: rows.iter().map(|row| row.score - mean).collect(), trees: vec![] }
    }

    fn add_tree(&mut self, axes: &[Axis], rows: &[Row], depth: usize) {
        let seen = self.seen.iter().map(|&row| (&rows[row], self.residuals[row]));
        let tree = Tree::fit(axes, &seen.collect::<Vec<_>>(), depth);
        self.apply(tree.as_ref(), rows, LEARNING_RATE);
        self.trees.push(tree);
    }

    fn remove_tree(&mut self, rows: &[Row]) {
        let tree = self.trees.pop().flatten();
        self.apply(tree.as_ref(), rows, -LEARNING_RATE);
    }

    fn apply(&mut self, tree: Option<&Tree>, rows: &[Row], rate: f64) {
        let Some(tree) = tree else { return };
        for (residual, row) in self.residuals.iter_mut().zip(rows) {
            *residual -= rate * tree.predict(&row.point);
        }
    }
}

/// It predicts 0 for a row that does not use its axis.
struct Tree {
    axis: usize,
    cut: Cut,
    /// On each side of the cut, the line along the axis and the tree for what that leaves.
    lines: [Line; 2],
    children: [Option<Box<Tree>>; 2],
}

#[derive(Clone, Copy)]
enum Cut {
    Below(f64),
    Category(f64),
}

#[derive(Clone, Copy)]
struct Line {
    at_zero: f64,
    slope: f64,
}

impl Tree {
    /// `rows` come with their residuals.
    fn fit(axes: &[Axis], rows: &[(&Row, f64)], depth: usize) -> Option<Self> {
        let cuts =
            axes.iter().enumerate().filter_map(|(index, axis)| Self::best_cut(index, axis, rows));
        let (_, mut tree) = cuts.max_by(|a, b| a.0.total_cmp(&b.0))?;
        if depth > 1 {
            tree.children = [0, 1].map(|side| {
                let own = rows.iter().filter(|(row, _)| tree.side(&row.point) == Some(side));
                let left = own.map(|&(row, residual)| (row, residual - tree.predict(&row.point)));
                Self::fit(axes, &left.collect::<Vec<_>>(), depth - 1).map(Box::new)
            });
        }
        Some(tree)
    }

    /// The tree of one cut on this axis that removes the most squared error, and how much.
    fn best_cut(index: usize, axis: &Axis, rows: &[(&Row, f64)]) -> Option<(f64, Self)> {
        let (is_number, count) = match axis {
            Axis::Category(weights) => (false, weights.len()),
            Axis::Number(_) => (true, BINS),
        };
        let mut bins = vec![Sums::default(); count];
        for &(row, residual) in rows.iter().filter(|(row, _)| !row.point[index].is_nan()) {
            let at = row.point[index];
            let (bin, x) = if is_number { (at * BINS as f64, at) } else { (at, 0.0) };
            let bin = &mut bins[(bin as usize).min(count - 1)];
            *bin = bin.plus(1.0, Sums::of(row.weight, x, residual));
        }
        let all = bins.iter().fold(Sums::default(), |all, &bin| all.plus(1.0, bin));
        let mut below = Sums::default();
        let cuts = bins.iter().enumerate().filter_map(|(place, &bin)| {
            below = below.plus(1.0, bin);
            let (cut, first) = match is_number {
                true => (Cut::Below((place + 1) as f64 / BINS as f64), below),
                false => (Cut::Category(place as f64), bin),
            };
            let (first, second) = (first.line()?, all.plus(-1.0, first).line()?);
            let lines = [first.1, second.1];
            Some((first.0 + second.0, Self { axis: index, cut, lines, children: [None, None] }))
        });
        cuts.max_by(|a, b| a.0.total_cmp(&b.0))
    }

    fn side(&self, point: &[f64]) -> Option<usize> {
        match (self.cut, point[self.axis]) {
            (_, at) if at.is_nan() => None,
            (Cut::Below(border), at) => Some(usize::from(at >= border)),
            (Cut::Category(index), at) => Some(usize::from(at != index)),
        }
    }

    fn predict(&self, point: &[f64]) -> f64 {
        let Some(side) = self.side(point) else { return 0.0 };
        let Line { at_zero, slope } = self.lines[side];
        let rest = self.children[side].as_ref().map_or(0.0, |child| child.predict(point));
        at_zero + slope * point[self.axis] + rest
    }
}

/// What it takes to fit a line through weighted points. All but `rows` are sums times the weight.
#[derive(Clone, Copy, Default)]
struct Sums {
    rows: f64,
    weight: f64,
    x: f64,
    y: f64,
    xx: f64,
    xy: f64,
}

impl Sums {
    fn of(weight: f64, x: f64, y: f64) -> Self {
        Self {
            rows: 1.0,
            weight,
            x: weight * x,
            y: weight * y,
            xx: weight * x * x,
            xy: weight * x * y,
        }
    }

    fn plus(self, times: f64, other: Self) -> Self {
        Self {
            rows: self.rows + times * other.rows,
            weight: self.weight + times * other.weight,
            x: self.x + times * other.x,
            y: self.y + times * other.y,
            xx: self.xx + times * other.xx,
            xy: self.xy + times * other.xy,
        }
    }

    /// The squared error that the line removes, and the line. `None` for too few rows.
    fn line(self) -> Option<(f64, Line)> {
        if self.rows < MIN_LEAF {
            return None;
        }
        let centre = self.x / self.weight;
        let (xx, xy) = (self.xx - centre * self.x, self.xy - centre * self.y);
        let (level, slope) = (self.y / (self.weight + LEVEL_PENALTY), xy / (xx + SLOPE_PENALTY));
        Some((level * self.y + slope * xy, Line { at_zero: level - slope * centre, slope }))
    }
}
