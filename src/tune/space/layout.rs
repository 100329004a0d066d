//! A checked space, with the axes of all its settings in one row.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::Value;

use super::definition::Space;
use super::name::groups_of;
use super::sample::Sample;
use crate::tune::distribution::{Axis, Shape, Spec};
use crate::tune::random::Random;
use crate::tune::spelling;
use crate::{Error, Result};

#[derive(Debug)]
pub(in crate::tune) struct Layout {
    /// In the order of their names, so a branch comes before the settings of its cases.
    settings: Vec<Setting>,
    axes: Vec<Axis>,
}

#[derive(Debug)]
pub(in crate::tune) struct Setting {
    pub(in crate::tune) name: String,
    pub(in crate::tune) shape: Shape,
    pub(in crate::tune) axes: Range<usize>,
    /// The innermost case that it belongs to.
    pub(in crate::tune) case: Option<Case>,
    /// The names of its own cases, if it is a branch.
    pub(in crate::tune) cases: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::tune) struct Case {
    /// The branch's place among the settings.
    pub(in crate::tune) branch: usize,
    /// The case's place among those of the branch.
    pub(in crate::tune) index: usize,
}

impl Layout {
    pub(in crate::tune) fn new(space: &Space) -> Result<Self> {
        if let Some(mistake) = &space.mistake {
            return Err(Error::config(mistake.clone()));
        }
        let mut layout = Self { settings: Vec::new(), axes: Vec::new() };
        for (name, distribution) in space.iter() {
            let named = |mistake| Error::config(format!("setting `{name}`: {mistake}"));
            let case = layout.case_of(name).map_err(named)?;
            let shape = distribution.0.as_ref().map_err(String::clone).and_then(Spec::shape);
            let shape = shape.map_err(named)?;
            let cases = space.cases(name).into_iter().flatten().map(str::to_owned).collect();
            let start = layout.axes.len();
            layout.axes.extend(shape.axes());
            let axes = start..layout.axes.len();
            layout.settings.push(Setting { name: name.to_owned(), shape, axes, case, cases });
        }
        Ok(layout)
    }

    /// Checks the name of a setting that comes after all those so far.
    fn case_of(&self, name: &str) -> Result<Option<Case>, String> {
        if name.split('.').any(|part| part.is_empty() || part.trim() != part) {
            return Err("a name cannot be empty, or begin or end with a space or a dot".into());
        }
        let outer = groups_of(name).find_map(|(group, next)| Some((self.position(group)?, next)));
        let Some((branch, case)) = outer else { return Ok(None) };
        let Setting { name: group, cases, .. } = &self.settings[branch];
        match cases.iter().position(|known| known == case) {
            _ if cases.is_empty() => {
                Err(format!("`{group}` is both a setting and a group of settings"))
            }
            Some(_) if name.len() == group.len() + 1 + case.len() => {
                Err(format!("it is both a setting and a case of `{group}`"))
            }
            Some(index) => Ok(Some(Case { branch, index })),
            None => {
                let hint = spelling::hint(case, &cases.iter().map(|c| &**c).collect::<Vec<_>>());
                Err(format!("the branch `{group}` has no case `{case}`; {hint}"))
            }
        }
    }

    pub(in crate::tune) fn settings(&self) -> &[Setting] {
        &self.settings
    }

    pub(in crate::tune) fn axes(&self) -> &[Axis] {
        &self.axes
    }

    pub(in crate::tune) fn position(&self, name: &str) -> Option<usize> {
        self.settings.binary_search_by(|setting| setting.name.as_str().cmp(name)).ok()
    }

    /// The setting of this name, or else a message that suggests another.
    pub(in crate::tune) fn find(&self, name: &str) -> Result<&Setting, String> {
        self.position(name).map(|index| &self.settings[index]).ok_or_else(|| {
            let names: Vec<_> = self.settings.iter().map(|setting| &*setting.name).collect();
            format!("the space has no setting `{name}`; {}", spelling::hint(name, &names))
        })
    }

    /// The cases that `setting` lies in, the innermost first.
    pub(in crate::tune) fn cases_of(&self, setting: &Setting) -> impl Iterator<Item = Case> {
        std::iter::successors(setting.case, |case| self.settings[case.branch].case)
    }

    /// The full name of the case's branch, and its own name.
    pub(super) fn names_of(&self, case: Case) -> (&str, &str) {
        let branch = &self.settings[case.branch];
        (&branch.name, &branch.cases[case.index])
    }

    /// Whether `setting` exists in a sample with these values.
    fn is_active(&self, setting: &Setting, values: &BTreeMap<String, Value>) -> bool {
        setting.case.is_none_or(|case| {
            let (branch, case) = self.names_of(case);
            values.get(branch).is_some_and(|chosen| chosen == case)
        })
    }

    /// A sample with a `value` for each setting that its branches call for.
    pub(in crate::tune) fn sample(&self, mut value: impl FnMut(&Setting) -> Value) -> Sample {
        let mut values = BTreeMap::new();
        for setting in &self.settings {
            if self.is_active(setting, &values) {
                values.insert(setting.name.clone(), value(setting));
            }
        }
        Sample(values)
    }

    pub(in crate::tune) fn draw(&self, random: &mut Random) -> Sample {
        self.sample(|setting| setting.shape.draw(random))
    }

    pub(in crate::tune) fn decode(&self, numbers: &[f64]) -> Sample {
        self.sample(|setting| setting.shape.decode(&numbers[setting.axes.clone()]))
    }

    /// One number for each axis, NaN on those that the sample does not use.
    pub(in crate::tune) fn encode(&self, sample: &Sample) -> Result<Vec<f64>, String> {
        let mut numbers = vec![f64::NAN; self.axes.len()];
        for setting in &self.settings {
            let Setting { name, shape, axes, .. } = setting;
            match (sample.0.get(name), self.is_active(setting, &sample.0)) {
                (Some(value), true) => {
                    let own = shape.encode(value);
                    let own = own.ok_or_else(|| format!("`{name}` cannot be {value}"))?;
                    numbers[axes.clone()].copy_from_slice(&own);
                }
                (Some(_), false) => {
                    return Err(format!("`{name}` is of a case that is not chosen"));
                }
                (None, true) => return Err(format!("the sample lacks `{name}`")),
                (None, false) => {}
            }
        }
        sample.0.keys().try_for_each(|name| self.find(name).map(drop))?;
        Ok(numbers)
    }

    /// Like `encode`, for a sample of another space: also NaN for the settings that it lacks.
    /// `None` if it lies outside this space, or has none of its settings.
    pub(in crate::tune) fn encode_foreign(&self, sample: &Sample) -> Option<Vec<f64>> {
        let mut numbers = vec![f64::NAN; self.axes.len()];
        for Setting { name, shape, axes, .. } in &self.settings {
            let own = match (sample.0.get(name), shape) {
                (None, _) => continue,
                // The steps may have changed.
                (Some(value), Shape::Number { numeric, .. }) => {
                    let (min, max) = numeric.bounds();
                    let x = value.as_f64().filter(|x| (min..=max).contains(x))?;
                    shape.encode(&shape.decode(&[x]))?
                }
                (Some(value), _) => shape.encode(&shape.canonical(value)?)?,
            };
            numbers[axes.clone()].copy_from_slice(&own);
        }
        self.clear_inactive(&mut numbers);
        numbers.iter().any(|x| !x.is_nan()).then_some(numbers)
    }

    /// Puts NaN on the axes of the cases that `numbers` do not choose.
    pub(in crate::tune) fn clear_inactive(&self, numbers: &mut [f64]) {
        for setting in &self.settings {
            if let Some(Case { branch, index }) = setting.case
                && numbers[self.settings[branch].axes.start] != index as f64
            {
                numbers[setting.axes.clone()].fill(f64::NAN);
            }
        }
    }
}
