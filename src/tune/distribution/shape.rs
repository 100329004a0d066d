//! A checked distribution: its values as numbers, and back.

use std::collections::HashMap;

use serde_json::Value;

use super::numeric::{Likelihood, Numeric};
use crate::tune::random::Random;

/// Up to here, an `f64` holds every integer and every distance between two of them.
pub(super) const MAX_WHOLE: f64 = (1u64 << 52) as f64;

/// In every variant, the weights add up to 1.
#[derive(Clone, Debug)]
pub(in crate::tune) enum Shape {
    Fixed(Value),
    Choice { values: Vec<Value>, weights: Vec<f64> },
    Number { numeric: Numeric, whole: bool },
    Mixture { parts: Vec<Shape>, weights: Vec<f64> },
    Repeat { of: Box<Shape>, count: usize },
}

/// One of the numbers that a value encodes to.
#[derive(Clone, Debug)]
pub(in crate::tune) enum Axis {
    /// An index into these weights, with no order.
    Category(Vec<f64>),
    Number(Numeric),
}

impl Shape {
    pub(in crate::tune) fn axes(&self) -> Vec<Axis> {
        match self {
            Self::Fixed(_) => Vec::new(),
            Self::Choice { weights, .. } => vec![Axis::Category(weights.clone())],
            Self::Number { numeric, .. } => vec![Axis::Number(numeric.clone())],
            Self::Mixture { parts, weights } => {
                let which = Axis::Category(weights.clone());
                [which].into_iter().chain(parts.iter().flat_map(Self::axes)).collect()
            }
            Self::Repeat { of, count } => (0..*count).flat_map(|_| of.axes()).collect(),
        }
    }

    /// The number of axes.
    pub(in crate::tune) fn width(&self) -> usize {
        self.count(0)
    }

    /// Like `width`, but a fixed value takes room too.
    pub(super) fn size(&self) -> usize {
        self.count(1)
    }

    fn count(&self, fixed: usize) -> usize {
        match self {
            Self::Fixed(_) => fixed,
            Self::Choice { .. } | Self::Number { .. } => 1,
            Self::Mixture { parts, .. } => 1 + parts.iter().map(|p| p.count(fixed)).sum::<usize>(),
            Self::Repeat { of, count } => of.count(fixed) * count,
        }
    }

    pub(in crate::tune) fn draw(&self, random: &mut Random) -> Value {
        match self {
            Self::Fixed(value) => value.clone(),
            Self::Choice { values, weights } => values[random.pick(weights)].clone(),
            Self::Number { numeric, .. } => self.decode(&[numeric.quantile(random.unit())]),
            Self::Mixture { parts, weights } => parts[random.pick(weights)].draw(random),
            Self::Repeat { of, count } => (0..*count).map(|_| of.draw(random)).collect(),
        }
    }

    /// One number for each axis, or `None` if the value is not of this shape. The axes of a
    /// mixture's other parts get NaN.
    pub(in crate::tune) fn encode(&self, value: &Value) -> Option<Vec<f64>> {
        match self {
            Self::Fixed(fixed) => (fixed == value).then(Vec::new),
            Self::Choice { values, .. } => {
                values.iter().position(|known| known == value).map(|index| vec![index as f64])
            }
            Self::Number { numeric, .. } => {
                value.as_f64().filter(|&x| numeric.snap(x) == x).map(|x| vec![x])
            }
            Self::Mixture { parts, weights } => {
                // Where parts overlap, the value goes to the one that most likely gave it.
                let fits = parts.iter().enumerate().filter_map(|(index, part)| {
                    let numbers = part.encode(value).filter(|_| weights[index] > 0.0)?;
                    let Likelihood { mass, density } = part.likelihood(value);
                    let exact = part.decode(&numbers) == *value;
                    Some(((exact, mass * weights[index], density * weights[index]), index, numbers))
                });
                let (_, index, own) = fits.reduce(|a, b| if b.0 > a.0 { b } else { a })?;
                let mut numbers = vec![f64::NAN; self.width()];
                numbers[0] = index as f64;
                numbers[start_of(parts, index)..][..own.len()].copy_from_slice(&own);
                Some(numbers)
            }
            Self::Repeat { of, count } => {
                let items = value.as_array().filter(|items| items.len() == *count)?;
                Some(items.iter().map(|item| of.encode(item)).collect::<Option<Vec<_>>>()?.concat())
            }
        }
    }

    /// The nearest value to `numbers`, of which there is one for each axis.
    pub(in crate::tune) fn decode(&self, numbers: &[f64]) -> Value {
        match self {
            Self::Fixed(value) => value.clone(),
            Self::Choice { values, weights } => values[nearest(weights, numbers[0])].clone(),
            Self::Number { numeric, whole } => match numeric.snap(numbers[0]) {
                x if *whole && x.abs() <= MAX_WHOLE => (x as i64).into(),
                x => x.into(),
            },
            Self::Mixture { parts, weights } => {
                let index = nearest(weights, numbers[0]);
                parts[index].decode(&numbers[start_of(parts, index)..])
            }
            Self::Repeat { of, count } => {
                (0..*count).map(|index| of.decode(&numbers[index * of.width()..])).collect()
            }
        }
    }

    /// `value` as this shape would draw it: `3.0` for `3`, and the step for a number that misses it
    /// by rounding. `None` if it is not one of the shape's values.
    pub(in crate::tune) fn canonical(&self, value: &Value) -> Option<Value> {
        let equal = |known: &Value| known.as_f64().is_some_and(|x| Some(x) == value.as_f64());
        match self {
            Self::Fixed(fixed) => (fixed == value || equal(fixed)).then(|| fixed.clone()),
            Self::Choice { values, .. } if values.contains(value) => Some(value.clone()),
            Self::Choice { values, .. } => values.iter().find(|known| equal(known)).cloned(),
            Self::Number { numeric, .. } => {
                let x = value.as_f64()?;
                ((numeric.snap(x) - x).abs() <= 4.0 * f64::EPSILON * x.abs())
                    .then(|| self.decode(&[x]))
            }
            Self::Mixture { parts, weights } => {
                let possible = parts.iter().zip(weights).filter(|(_, weight)| **weight > 0.0);
                let fits = possible.filter_map(|(part, _)| part.canonical(value));
                fits.min_by_key(|fit| fit != value)
            }
            Self::Repeat { of, count } => {
                let items = value.as_array().filter(|items| items.len() == *count)?;
                items.iter().map(|item| of.canonical(item)).collect()
            }
        }
    }

    /// Each value with its probability, if there are at most `most`.
    pub(super) fn probabilities(&self, most: usize) -> Option<Vec<(Value, f64)>> {
        let mut all = match self {
            Self::Fixed(value) => vec![(value.clone(), 1.0)],
            Self::Choice { values, weights } => {
                values.iter().cloned().zip(weights.iter().copied()).collect()
            }
            Self::Number { numeric, .. } => {
                let points = numeric.points(most)?.into_iter();
                points.map(|x| (self.decode(&[x]), numeric.likelihood(x).mass)).collect()
            }
            Self::Mixture { parts, weights } => {
                let (mut all, mut places) = (Vec::new(), HashMap::new());
                for (part, weight) in parts.iter().zip(weights).filter(|(_, w)| **w > 0.0) {
                    for (value, probability) in part.probabilities(most)? {
                        // 1 and 1.0 are one value, as they are to `pdf`.
                        let key = value.as_f64().map_or_else(|| value.clone(), Value::from);
                        let place = *places.entry(key).or_insert_with(|| {
                            all.push((value, 0.0));
                            all.len() - 1
                        });
                        all[place].1 += weight * probability;
                    }
                }
                all
            }
            Self::Repeat { of, count } => {
                let items = of.probabilities(most)?;
                let total =
                    items.len().checked_pow(*count as u32).filter(|&total| total <= most)?;
                let list = |index: usize| {
                    let digits =
                        (0..*count as u32).rev().map(|place| index / items.len().pow(place));
                    let list = digits.map(|digit| &items[digit % items.len()]);
                    (
                        list.clone().map(|item| item.0.clone()).collect(),
                        list.map(|item| item.1).product(),
                    )
                };
                (0..total).map(list).collect()
            }
        };
        all.retain(|(_, probability)| *probability > 0.0);
        (all.len() <= most).then_some(all)
    }

    pub(super) fn likelihood(&self, value: &Value) -> Likelihood {
        // 1, 1.0 and `true` are one point here, as they are to the cdf.
        let is = |known: &Value| {
            known == value || number(known).is_some_and(|x| number(value) == Some(x))
        };
        match self {
            Self::Fixed(fixed) => Likelihood::mass(f64::from(is(fixed))),
            Self::Choice { values, weights } => {
                let found = values.iter().zip(weights).filter(|(known, _)| is(known));
                Likelihood::mass(found.fold(0.0, |sum, (_, weight)| sum + weight))
            }
            Self::Number { numeric, .. } => {
                number(value).map(|x| numeric.likelihood(x)).unwrap_or_default()
            }
            Self::Mixture { parts, weights } => {
                Likelihood::mix(weights.iter().zip(parts).map(|(&w, p)| (w, p.likelihood(value))))
            }
            Self::Repeat { of, count } => match value.as_array() {
                Some(items) if items.len() == *count => Likelihood {
                    mass: items.iter().map(|item| of.likelihood(item).mass).product(),
                    density: items.iter().map(|item| of.likelihood(item).pdf()).product(),
                },
                _ => Likelihood::default(),
            },
        }
    }

    /// The distribution of the values, if they are all numbers.
    pub(super) fn numeric(&self) -> Option<Numeric> {
        let point = |value| number(value).map(Numeric::Point);
        let (parts, weights): (Vec<_>, _) = match self {
            Self::Fixed(value) => return point(value),
            Self::Number { numeric, .. } => return Some(numeric.clone()),
            Self::Repeat { .. } => return None,
            Self::Choice { values, weights } => (values.iter().map(point).collect(), weights),
            Self::Mixture { parts, weights } => {
                (parts.iter().map(Self::numeric).collect(), weights)
            }
        };
        let possible = weights.iter().zip(parts).filter(|(weight, _)| **weight > 0.0);
        possible
            .map(|(&weight, numeric)| Some((weight, numeric?)))
            .collect::<Option<_>>()
            .map(Numeric::Mixture)
    }
}

fn number(value: &Value) -> Option<f64> {
    value.as_f64().or(value.as_bool().map(f64::from))
}

/// Where a part's axes begin among those of its mixture.
fn start_of(parts: &[Shape], index: usize) -> usize {
    1 + parts[..index].iter().map(Shape::width).sum::<usize>()
}

/// The index nearest to `x` of those that can be drawn.
fn nearest(weights: &[f64], x: f64) -> usize {
    let distance = |index: usize| (index as f64 - x.clamp(0.0, weights.len() as f64)).abs();
    let possible = (0..weights.len()).filter(|&index| weights[index] > 0.0);
    possible.min_by(|&a, &b| distance(a).total_cmp(&distance(b))).unwrap_or(0)
}
