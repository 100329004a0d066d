//! An axis of a plot.
//!
//! Plotters' own axes are a type each, and can loop for ever on an empty or a huge range. This one
//! takes any finite numbers, and gives their positions from 0 to 1.

/// The part of the axis that stays empty at each end.
const MARGIN: f64 = 0.04;

pub(super) struct Scale {
    log: bool,
    /// Halved, so that their distance is always finite. On a log scale they are exponents.
    low: f64,
    high: f64,
    /// Positions and their labels.
    ticks: Vec<(f64, String)>,
}

impl Scale {
    /// An axis that holds `numbers`. A log scale is used only if they span a factor of ten.
    pub(super) fn numbers(numbers: &[f64], log: bool) -> Self {
        let end = |pick: fn(f64, f64) -> f64| numbers.iter().copied().reduce(pick);
        let (low, high) = (end(f64::min).unwrap_or(0.0), end(f64::max).unwrap_or(1.0));
        if log && low > 0.0 && high / low >= 10.0 {
            let ticks = log_ticks(low, high).into_iter().map(|x| (x, label(x, x)));
            return Self::new(true, low.log10(), high.log10()).with_ticks(ticks);
        }
        let rough = (high / 2.0 - low / 2.0) / 3.0;
        if rough <= high.abs() * 1e-13 + 1e-300 {
            let room = low.abs().max(1.0) / 2.0;
            let scale =
                Self { log: false, low: low / 2.0 - room, high: low / 2.0 + room, ticks: vec![] };
            return Self { ticks: vec![(0.5, label(low, low / 1000.0))], ..scale };
        }
        let step = round_step(rough);
        let step = if numbers.iter().all(|x| x.fract() == 0.0) { step.max(1.0) } else { step };
        let ticks = (0..10).map(|i| ((low / step).floor() + f64::from(i)) * step);
        Self::new(false, low, high).with_ticks(ticks.map(|x| (x, label(x, step))))
    }

    /// An axis for scores, which is a log scale if they are positive and span a factor of 100.
    pub(super) fn scores(scores: &[f64]) -> Self {
        let least = scores.iter().copied().fold(f64::INFINITY, f64::min);
        Self::numbers(scores, scores.iter().any(|score| score / least >= 100.0))
    }

    /// An axis for bars: it begins right at 0.
    pub(super) fn up_to(high: f64, step: f64) -> Self {
        let ticks = (0..=(high / step) as u32).map(|i| f64::from(i) * step);
        let low = high * MARGIN / (1.0 - MARGIN);
        let scale = Self::new(false, low, high);
        Self { ticks: ticks.map(|x| (scale.position(x), label(x, step))).collect(), ..scale }
    }

    /// An axis with a labelled place for each name, at 0, 1, 2 and so on.
    pub(super) fn names(names: Vec<String>) -> Self {
        let scale = Self::new(false, -0.5, names.len().max(1) as f64 - 0.5);
        scale.with_ticks(names.into_iter().enumerate().map(|(i, name)| (i as f64, name)))
    }

    pub(super) fn with_at_most(self, labels: usize) -> Self {
        let every = self.ticks.len().div_ceil(labels).max(1);
        Self { ticks: self.ticks.into_iter().step_by(every).collect(), ..self }
    }

    fn new(log: bool, low: f64, high: f64) -> Self {
        Self { log, low: low / 2.0, high: high / 2.0, ticks: Vec::new() }
    }

    fn with_ticks(self, ticks: impl Iterator<Item = (f64, String)>) -> Self {
        let placed = ticks.map(|(x, label)| (self.position(x), label));
        Self { ticks: placed.filter(|(at, _)| (0.0..=1.0).contains(at)).collect(), ..self }
    }

    pub(super) fn position(&self, x: f64) -> f64 {
        Self::position_of_share(self.share(x))
    }

    /// From 0 at the least of the axis's numbers to 1 at the greatest.
    pub(super) fn share(&self, x: f64) -> f64 {
        let x = if self.log { x.log10() } else { x };
        (x / 2.0 - self.low) / (self.high - self.low)
    }

    pub(super) fn position_of_share(share: f64) -> f64 {
        MARGIN + (1.0 - 2.0 * MARGIN) * share
    }

    pub(super) fn ticks(&self) -> &[(f64, String)] {
        &self.ticks
    }
}

/// The least of 1, 2 or 5 times a power of ten that is not below `rough`.
pub(super) fn round_step(rough: f64) -> f64 {
    let power = 10f64.powf(rough.log10().floor());
    power * [1.0, 2.0, 5.0].into_iter().find(|m| m * power >= rough).unwrap_or(10.0)
}

fn log_ticks(low: f64, high: f64) -> Vec<f64> {
    let (first, last) = (low.log10().floor() as i32, high.log10().ceil() as i32);
    let multiples: &[f64] = if high / low < 300.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
    let powers = (first..=last).step_by((last - first) as usize / 8 + 1);
    powers.flat_map(|power| multiples.iter().map(move |m| m * 10f64.powi(power))).collect()
}

/// `x` with the digits that it takes to show a difference of `step`.
pub(super) fn label(x: f64, step: f64) -> String {
    let exponent = |x: f64| (x.abs().log10() + 1e-9).floor();
    if x == 0.0 {
        "0".to_owned()
    } else if (-4.0..6.0).contains(&exponent(x.abs().max(step.abs()))) {
        format!("{x:.*}", (-exponent(step)).clamp(0.0, 20.0) as usize)
    } else {
        format!("{x:.*e}", (exponent(x) - exponent(step)).clamp(0.0, 16.0) as usize)
    }
}
