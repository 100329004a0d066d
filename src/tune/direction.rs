//! Whether a study looks for low or for high scores.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Direction {
    Minimize,
    Maximize,
}

impl Direction {
    /// The score, turned so that lower is better. NaN is the worst of all.
    pub(super) fn loss(self, score: f64) -> f64 {
        if score.is_nan() {
            return f64::INFINITY;
        }
        // Adding zero turns -0.0 into 0.0, which would otherwise sort apart.
        0.0 + if self == Self::Minimize { score } else { -score }
    }

    pub(super) fn name(self) -> &'static str {
        if self == Self::Minimize { "minimize" } else { "maximize" }
    }
}
