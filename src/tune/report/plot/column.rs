//! One setting's axis, and each trial's place on it.

use std::collections::BTreeSet;

use serde_json::Value;

use super::scale::{Scale, label};
use crate::tune::Record;
use crate::tune::distribution::{Axis, Shape};
use crate::tune::report::text::{plain, shorten};
use crate::tune::space::Layout;

/// How many items of a list are shown.
const MAX_ITEMS: usize = 12;
const MAX_LABEL: usize = 24;

pub(super) struct Column {
    pub(super) name: String,
    pub(super) scale: Scale,
    /// For each record. `None` where the trial did not take the setting's case.
    pub(super) values: Vec<Option<f64>>,
}

impl Column {
    /// One for each setting that is not fixed, and for each of the first items of a list.
    pub(super) fn all(layout: &Layout, records: &[Record]) -> Vec<Self> {
        let columns = layout.settings().iter().flat_map(|setting| {
            let values = records.iter().map(|record| record.trial().sample().0.get(&setting.name));
            Self::of(&setting.name, &setting.shape, &values.collect::<Vec<_>>())
        });
        columns.collect()
    }

    fn of(name: &str, shape: &Shape, values: &[Option<&Value>]) -> Vec<Self> {
        let present = || values.iter().copied().flatten();
        let numbers: Option<Vec<f64>> = present().map(Value::as_f64).collect();
        let (scale, values) = match (shape, numbers) {
            _ if shape.width() == 0 => return Vec::new(),
            (Shape::Repeat { of, count }, _) => {
                let items = (0..MAX_ITEMS.min(*count)).flat_map(|index| {
                    let items: Vec<_> = values.iter().map(|list| (*list)?.get(index)).collect();
                    Self::of(&format!("{name}[{index}]"), of, &items)
                });
                return items.collect();
            }
            (Shape::Choice { values: known, .. }, _) => categories(known.iter().collect(), values),
            (_, Some(numbers)) => {
                let log = shape.axes().iter().any(|a| matches!(a, Axis::Number(n) if n.is_log()));
                (Scale::numbers(&numbers, log), values.iter().map(|x| (*x)?.as_f64()).collect())
            }
            (_, None) => {
                let mut seen = BTreeSet::new();
                let mut known: Vec<_> = present().filter(|v| seen.insert(v.to_string())).collect();
                let number = |value: &Value| value.as_f64().unwrap_or(f64::NEG_INFINITY);
                known.sort_by(|a, b| number(a).total_cmp(&number(b)));
                let (scale, values) = categories(known, values);
                // These are the values that were drawn, so there can be one for each trial.
                (scale.with_at_most(20), values)
            }
        };
        vec![Self { name: name.to_owned(), scale, values }]
    }

    pub(super) fn title(&self) -> String {
        shorten(&self.name, 40)
    }
}

fn categories(known: Vec<&Value>, values: &[Option<&Value>]) -> (Scale, Vec<Option<f64>>) {
    let names = known.iter().map(|value| match (plain(value), value.as_f64()) {
        (text, Some(x)) if value.is_f64() && text.len() > 8 => label(x, x / 1000.0),
        (text, _) => shorten(&text, MAX_LABEL),
    });
    let place = |value: &Option<&Value>| known.iter().position(|&known| Some(known) == *value);
    (Scale::names(names.collect()), values.iter().map(|v| Some(place(v)? as f64)).collect())
}
