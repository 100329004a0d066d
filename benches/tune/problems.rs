//! The objectives. `with_optuna.py` has each of them again.

use std::f64::consts::{E, PI, TAU};

use pipeln::tune::{Distribution, Sample, Space};

pub(crate) type Scores = Box<dyn Iterator<Item = f64>>;

pub(crate) struct Problem {
    pub(crate) name: &'static str,
    pub(crate) space: fn() -> Space,
    /// One for each epoch, made when it is asked for. Lower is better.
    pub(crate) scores: fn(&Sample) -> Scores,
    pub(crate) epochs: usize,
}

/// The width of TPE's kernels was chosen on the first two, and the rule of halving on curves like
/// those of `Power-law` and `Slow-start`. No constant was chosen on the others.
pub(crate) const PROBLEMS: [Problem; 9] = [
    Problem {
        name: "Branin",
        space: branin_space,
        scores: |s| one(branin(&point(s, ""))),
        epochs: 1,
    },
    Problem {
        name: "Hartmann-6",
        space: || cube(6, 0.0, 1.0),
        scores: |s| one(hartmann(&point(s, ""))),
        epochs: 1,
    },
    Problem {
        name: "Rosenbrock-4",
        space: || cube(4, -2.0, 2.0),
        scores: |s| one(rosenbrock(&point(s, ""))),
        epochs: 1,
    },
    Problem {
        name: "Styblinski-Tang-5",
        space: || cube(5, -5.0, 5.0),
        scores: |s| one(styblinski_tang(&point(s, ""))),
        epochs: 1,
    },
    Problem {
        name: "Ackley-6",
        space: || cube(6, -15.0, 30.0),
        scores: |s| one(ackley(&point(s, ""))),
        epochs: 1,
    },
    Problem {
        name: "Conditional",
        space: conditional_space,
        scores: |s| one(conditional(s)),
        epochs: 1,
    },
    Problem { name: "Power-law", space: || cube(3, 0.0, 1.0), scores: power_law, epochs: EPOCHS },
    Problem { name: "Ridge", space: ridge_space, scores: ridge, epochs: EPOCHS },
    Problem { name: "Slow-start", space: || cube(3, 0.0, 1.0), scores: slow_start, epochs: EPOCHS },
];

const EPOCHS: usize = 100;

fn one(score: f64) -> Scores {
    Box::new(std::iter::once(score))
}

fn cube(dimensions: usize, low: f64, high: f64) -> Space {
    let side = Distribution::real(low..=high);
    (0..dimensions).fold(Space::new(), |space, i| space.add(format!("x{i}"), side.clone()))
}

/// The settings `x0`, `x1` and so on after `prefix`.
fn point(sample: &Sample, prefix: &str) -> Vec<f64> {
    let names = (0..).map(|i| format!("{prefix}x{i}")).take_while(|name| sample.contains(name));
    names.map(|name| sample.get(&name).unwrap()).collect()
}

fn branin_space() -> Space {
    cube(2, 0.0, 15.0).remove("x0").add("x0", Distribution::real(-5.0..=10.0))
}

fn branin(x: &[f64]) -> f64 {
    let valley = x[1] - 5.1 / (4.0 * PI * PI) * x[0] * x[0] + 5.0 / PI * x[0] - 6.0;
    valley * valley + 10.0 * (1.0 - 1.0 / (8.0 * PI)) * x[0].cos() + 10.0
}

fn hartmann(x: &[f64]) -> f64 {
    const WELLS: [(f64, [f64; 6], [f64; 6]); 4] = [
        (1.0, [10., 3., 17., 3.5, 1.7, 8.], [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886]),
        (1.2, [0.05, 10., 17., 0.1, 8., 14.], [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991]),
        (3.0, [3., 3.5, 1.7, 10., 17., 8.], [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650]),
        (3.2, [17., 8., 0.05, 10., 0.1, 14.], [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381]),
    ];
    let depths = WELLS.iter().map(|(depth, steepness, centre)| {
        let distance: f64 = (0..6).map(|i| steepness[i] * (x[i] - centre[i]).powi(2)).sum();
        depth * (-distance).exp()
    });
    -depths.sum::<f64>()
}

fn rosenbrock(x: &[f64]) -> f64 {
    x.windows(2).map(|x| 100.0 * (x[1] - x[0] * x[0]).powi(2) + (1.0 - x[0]).powi(2)).sum()
}

fn styblinski_tang(x: &[f64]) -> f64 {
    x.iter().map(|x| (x.powi(4) - 16.0 * x * x + 5.0 * x) / 2.0).sum()
}

fn ackley(x: &[f64]) -> f64 {
    let mean = |f: fn(f64) -> f64| x.iter().copied().map(f).sum::<f64>() / x.len() as f64;
    20.0 + E - 20.0 * (-0.2 * mean(|x| x * x).sqrt()).exp() - mean(|x| (TAU * x).cos()).exp()
}

fn conditional_space() -> Space {
    let cases = [
        ("baseline", Space::new()),
        ("branin", branin_space()),
        ("camel", cube(2, -2.0, 2.0)),
        ("hartmann", cube(6, 0.0, 1.0)),
    ];
    Space::new().add("rate", Distribution::real(1e-6..=1.0).log()).branch("model", cases)
}

/// Four models, whose best scores are 1, 0.398, 0.168 and 0, each at its own rate.
fn conditional(sample: &Sample) -> f64 {
    let model: String = sample.get("model").unwrap();
    let x = point(sample, &format!("model.{model}."));
    let (score, best_exponent) = match &*model {
        "baseline" => (1.0, -3.0),
        "branin" => (branin(&x), -2.0),
        "camel" => (six_hump_camel(x[0], x[1]) + 1.2, -4.0),
        _ => (hartmann(&x) + 3.32237, -3.0),
    };
    score + (sample.get::<f64>("rate").unwrap().log10() - best_exponent).powi(2) / 10.0
}

fn six_hump_camel(x: f64, y: f64) -> f64 {
    (4.0 - 2.1 * x * x + x.powi(4) / 3.0) * x * x + x * y + (4.0 * y * y - 4.0) * y * y
}

/// The best case for a pruner: the curves never cross.
fn power_law(sample: &Sample) -> Scores {
    let x = point(sample, "");
    let floor = 0.3 + (x[0] - 0.3).powi(2) + (x[1] - 0.6).powi(2) + (x[2] - 0.5).powi(2);
    Box::new((1..=EPOCHS).map(move |epoch| floor + 1.0 / (epoch as f64).sqrt()))
}

fn ridge_space() -> Space {
    Space::new()
        .add("rate", Distribution::real(1e-3..=10.0).log())
        .add("momentum", Distribution::real(0.0..=0.99))
        .add("decay", Distribution::real(1e-5..=1.0).log())
        .add("features", Distribution::int(1..=12))
}

/// The test loss of a ridge regression after each epoch of three steps of gradient descent.
///
/// Feature `i` has the variance 2^-i and the true weight 1, which the training data shows with an
/// error. So a trial can underfit, overfit, oscillate or diverge, and the curves cross.
fn ridge(sample: &Sample) -> Scores {
    let get = |name| sample.get::<f64>(name).unwrap();
    let [rate, momentum, decay, features] = ["rate", "momentum", "decay", "features"].map(get);
    let mut weights = [(0.0, 0.0); 12];
    Box::new((0..EPOCHS).map(move |_| {
        let errors = weights.iter_mut().zip(0..).map(|((weight, speed), i)| {
            let variance = 0.5f64.powi(i);
            let seen = 1.0 + 0.1 * f64::from(i + 1).sin() / variance.sqrt();
            for _ in 0..if f64::from(i) < features { 3 } else { 0 } {
                *speed = momentum * *speed - rate * (variance * (*weight - seen) + decay * *weight);
                *weight = (*weight + *speed).clamp(-1e6, 1e6);
            }
            variance * (*weight - 1.0) * (*weight - 1.0)
        });
        0.1 + errors.sum::<f64>()
    }))
}

/// The worst case for a pruner: the faster a trial starts, the worse it ends.
fn slow_start(sample: &Sample) -> Scores {
    let x = point(sample, "");
    let speed = 10f64.powf(2.0 * x[0] - 2.0);
    let floor = 0.3 + 0.1 * speed + (x[1] - 0.7).powi(2) + (x[2] - 0.2).powi(2);
    Box::new((1..=EPOCHS).map(move |epoch| floor + (-speed * epoch as f64).exp()))
}
