//! A distribution as it was written, and the checks on its parameters.

use std::collections::HashSet;

use serde_json::Value;

use super::normal::Normal;
use super::numeric::{MAX_STEPS, Numeric, Stepped};
use super::shape::{MAX_WHOLE, Shape};

/// A typo in a count should be an error, not an attempt to fill the memory.
const MAX_REPEATED: usize = 100_000;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::tune) enum Spec {
    Fixed(Value),
    Boolean(f64),
    Choice { values: Vec<Value>, weights: Option<Vec<f64>> },
    Priority(Vec<Value>),
    Range { whole: bool, low: f64, high: f64, step: Option<f64>, log: bool },
    Normal { log: bool, mean: f64, std_dev: f64, low: Option<f64>, high: Option<f64> },
    Quantized { of: Box<Spec>, step: f64 },
    Mixture { parts: Vec<Spec>, weights: Vec<f64> },
    Repeat { of: Box<Spec>, count: usize },
}

macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        // Not negated in place, so that a comparison with NaN fails the check.
        match $condition {
            true => {}
            false => return Err(format!($($message)+)),
        }
    };
}

impl Spec {
    pub(in crate::tune) fn shape(&self) -> Result<Shape, String> {
        match *self {
            Self::Fixed(ref value) => Ok(Shape::Fixed(value.clone())),
            Self::Boolean(p) => {
                require!((0.0..=1.0).contains(&p), "`probability` must be from 0 to 1, not {p}");
                choice(&[false.into(), true.into()], &[1.0 - p, p])
            }
            Self::Choice { ref values, weights: None } => choice(values, &vec![1.0; values.len()]),
            Self::Choice { ref values, weights: Some(ref weights) } => choice(values, weights),
            Self::Priority(ref values) => {
                choice(values, &(1..=values.len()).rev().map(|w| w as f64).collect::<Vec<_>>())
            }
            Self::Range { whole, low, high, step, log } => {
                Ok(Shape::Number { numeric: range(whole, low, high, step, log)?, whole })
            }
            Self::Normal { log, mean, std_dev, low, high } => {
                Ok(Shape::Number { numeric: normal(log, mean, std_dev, low, high)?, whole: false })
            }
            Self::Quantized { ref of, step } => {
                positive("step", step)?;
                let base = of.shape()?.numeric().ok_or("only numbers can be quantized")?;
                coarse_enough(step, [0.01, 0.99].map(|p| base.quantile(p)))?;
                let numeric = Numeric::Stepped(Box::new(Stepped::nearest(base, step)));
                Ok(Shape::Number { numeric, whole: step.fract() == 0.0 })
            }
            Self::Mixture { ref parts, ref weights } => {
                let weights = shares(weights, parts.len(), "parts")?;
                let parts = parts.iter().map(Self::shape).collect::<Result<_, _>>()?;
                Ok(Shape::Mixture { parts, weights })
            }
            Self::Repeat { ref of, count } => {
                let of = Box::new(of.shape()?);
                let most = MAX_REPEATED / of.size();
                require!((1..=most).contains(&count), "`count` must be 1 to {most}, not {count}");
                Ok(Shape::Repeat { of, count })
            }
        }
    }
}

fn choice(values: &[Value], weights: &[f64]) -> Result<Shape, String> {
    let mut seen = HashSet::new();
    if let Some(twice) = values.iter().find(|&value| !seen.insert(value)) {
        return Err(format!("the value {twice} is listed twice"));
    }
    Ok(Shape::Choice { weights: shares(weights, values.len(), "values")?, values: values.to_vec() })
}

/// Scales the weights of `count` things to add up to 1.
fn shares(weights: &[f64], count: usize, things: &str) -> Result<Vec<f64>, String> {
    require!(count > 0, "`{things}` is empty");
    require!(weights.len() == count, "there are {} `weights` for {count} {things}", weights.len());
    for &weight in weights {
        require!(weight >= 0.0, "a weight must be 0 or more, not {weight}");
    }
    let sum: f64 = weights.iter().sum();
    positive("the sum of the weights", sum)?;
    Ok(weights.iter().map(|weight| weight / sum).collect())
}

fn range(
    whole: bool,
    low: f64,
    high: f64,
    step: Option<f64>,
    log: bool,
) -> Result<Numeric, String> {
    finite("low", low)?;
    finite("high", high)?;
    require!(low <= high, "`low` ({low}) is above `high` ({high})");
    finite("high - low", high - low)?;
    require!(!log || low > 0.0, "a log scale needs `low` above 0, not {low}");
    let step = step.or(whole.then_some(1.0));
    if whole {
        for (name, x) in [("low", low), ("high", high), ("step", step.unwrap_or(1.0))] {
            require!(x.fract() == 0.0, "`{name}` of an `int` must be whole, not {x}");
            require!(x.abs() <= MAX_WHOLE, "`{name}` of an `int` must be within ±2^52, not {x}");
        }
    }
    let Some(step) = step else {
        return Ok(if low == high {
            Numeric::Point(low)
        } else {
            Numeric::Uniform { low, high, log }
        });
    };
    positive("step", step)?;
    finite("high + step", high + step)?;
    if !whole {
        coarse_enough(step, [low, high])?;
    }
    Ok(Numeric::Stepped(Box::new(Stepped::range(low, high, step, log))))
}

fn normal(
    log: bool,
    mean: f64,
    std_dev: f64,
    low: Option<f64>,
    high: Option<f64>,
) -> Result<Numeric, String> {
    finite(if log { "log2_mean" } else { "mean" }, mean)?;
    positive(if log { "log2_std_dev" } else { "std_dev" }, std_dev)?;
    let floor = if log { 0.0 } else { f64::NEG_INFINITY };
    let (low, high) = (low.unwrap_or(floor), high.unwrap_or(f64::INFINITY));
    require!(low < high, "`low` ({low}) must be below `high` ({high})");
    require!(low >= floor, "`low` of a `log_normal` must be 0 or more, not {low}");
    let normal = Normal::new(log, mean, std_dev, low, high)
        .ok_or_else(|| format!("almost no values lie between `low` ({low}) and `high` ({high})"))?;
    let extremes = [f64::EPSILON / 2.0, 1.0 - f64::EPSILON / 2.0].map(|p| normal.quantile(p));
    require!(extremes.iter().all(|x| x.is_finite()), "its values are too large for an `f64`");
    Ok(Numeric::Normal(normal))
}

fn coarse_enough(step: f64, ends: [f64; 2]) -> Result<(), String> {
    let steps = ends[0].abs().max(ends[1].abs()) / step;
    require!(steps <= MAX_STEPS, "`step` ({step:?}) is too small for values of this size");
    Ok(())
}

fn finite(name: &str, x: f64) -> Result<(), String> {
    require!(x.is_finite(), "`{name}` must be finite, not {x}");
    Ok(())
}

fn positive(name: &str, x: f64) -> Result<(), String> {
    require!(x > 0.0, "`{name}` must be above 0, not {x}");
    finite(name, x)
}
