//! Values that the user gives for some or all of a space's settings.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use super::layout::{Layout, Setting};
use super::name::{is_within, join};
use super::sample::Sample;
use crate::tune::random::Random;

/// By their full names. Each is a value that its setting can take, and the branches that lead to
/// it are there too.
#[derive(Debug, Serialize)]
#[serde(transparent)]
pub(in crate::tune) struct Known(BTreeMap<String, Value>);

impl Known {
    pub(in crate::tune) fn new(layout: &Layout, settings: impl Serialize) -> Result<Self, String> {
        // Through text, so that the `f32` 0.1 is the number 0.1.
        let json = serde_json::to_string(&settings).and_then(|text| serde_json::from_str(&text));
        let json: Value = json.map_err(|error| format!("the settings are not JSON: {error}"))?;
        let members = json.as_object();
        let members = members.ok_or_else(|| format!("expected settings by name, not {json}"))?;
        let mut known = Self(BTreeMap::new());
        members.iter().try_for_each(|(name, value)| known.add(layout, name, value))?;
        Ok(known)
    }

    fn add(&mut self, layout: &Layout, name: &str, value: &Value) -> Result<(), String> {
        let is_group = || layout.settings().iter().any(|setting| is_within(&setting.name, name));
        match (layout.find(name), value.as_object()) {
            // An enum's variant with fields.
            (Ok(branch), Some(variants)) if !branch.cases.is_empty() && !variants.is_empty() => {
                variants.iter().try_for_each(|(case, fields)| {
                    self.set(layout, branch, &case.as_str().into())?;
                    let is_empty =
                        fields.is_null() || fields.as_object().is_some_and(|f| f.is_empty());
                    if is_empty { Ok(()) } else { self.add(layout, &join(name, case), fields) }
                })
            }
            (Ok(setting), _) => self.set(layout, setting, value),
            (Err(_), Some(members)) if is_group() => members
                .iter()
                .try_for_each(|(member, value)| self.add(layout, &join(name, member), value)),
            (Err(unknown), _) => Err(unknown),
        }
    }

    fn set(&mut self, layout: &Layout, setting: &Setting, value: &Value) -> Result<(), String> {
        let name = &setting.name;
        let outside = || format!("`{name}` cannot be {value}: its distribution has no such value");
        self.insert(name, setting.shape.canonical(value).ok_or_else(outside)?)?;
        let mut cases = layout.cases_of(setting).map(|case| layout.names_of(case));
        cases.try_for_each(|(branch, case)| self.insert(branch, case.into()))
    }

    fn insert(&mut self, name: &str, value: Value) -> Result<(), String> {
        match self.0.insert(name.to_owned(), value.clone()) {
            Some(other) if other != value => {
                Err(format!("`{name}` cannot be both {other} and {value}"))
            }
            _ => Ok(()),
        }
    }

    /// The sample, if no setting that has more than one value is missing.
    pub(in crate::tune) fn whole(&self, layout: &Layout) -> Result<Sample, String> {
        let mut missing = None;
        let sample = layout.sample(|Setting { name, shape, .. }| match self.0.get(name) {
            Some(value) => value.clone(),
            None if shape.width() == 0 => shape.decode(&[]),
            None => {
                missing.get_or_insert_with(|| format!("the sample lacks `{name}`"));
                Value::Null
            }
        });
        missing.map_or(Ok(sample), Err)
    }

    /// Takes what is missing from `proposal`, and draws what that lacks too.
    pub(in crate::tune) fn fill(
        &self,
        layout: &Layout,
        proposal: Option<&Sample>,
        random: &mut Random,
    ) -> Sample {
        layout.sample(|Setting { name, shape, .. }| {
            let given = self.0.get(name).or_else(|| proposal?.0.get(name));
            given.cloned().unwrap_or_else(|| shape.draw(random))
        })
    }
}
