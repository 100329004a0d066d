//! One value for each setting, read with the user's types.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::name::{groups_of, join};
use super::reader::{Group, read_setting};
use crate::tune::spelling;
use crate::{Error, Result};

/// One value for each setting of a [`Space`](super::Space).
///
/// It serializes as a map from the full names to the values.
///
/// ```
/// use pipeln::tune::{Distribution, Space};
///
/// #[derive(serde::Deserialize)]
/// struct Tree {
///     depth: u32,
///     prune: bool,
/// }
///
/// let sample = Space::new()
///     .add("tree.depth", Distribution::fixed(4))
///     .add("tree.prune", Distribution::boolean(1.0))
///     .sample(0)?;
///
/// let tree: Tree = sample.get("tree")?;
/// assert!(tree.depth == 4 && tree.prune);
/// assert_eq!(sample.to_string(), "tree.depth = 4, tree.prune = true");
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Sample(pub(in crate::tune) BTreeMap<String, Value>);

impl Sample {
    /// Reads the setting with this full name, or a whole nested group into a struct. A branch
    /// reads as the name of its case, or as an enum whose variant holds the case's settings.
    ///
    /// # Errors
    ///
    /// A [`Config`](crate::ErrorKind::Config) error that names the setting, if there is none of
    /// that name or its value is not a `T`.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        if let Some(value) = self.0.get(name) {
            return read_setting(&self.0, name, value, PhantomData).map_err(misreading);
        }
        let group = Group::new(&self.0, name);
        // A case may have no settings.
        let is_case =
            name.rsplit_once('.').is_some_and(|(branch, case)| self.case(branch) == Some(case));
        if name.is_empty() || (group.is_empty() && !is_case) {
            return Err(misreading(format!("there is no setting `{name}`; {}", self.hint(name))));
        }
        T::deserialize(group).map_err(misreading)
    }

    /// Reads all the settings into a struct, with a nested struct for each nested space and an
    /// enum for each branch.
    ///
    /// The struct may leave settings out, and may have defaults for fields that the space lacks.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get). It is also an error if a field would silently take its default
    /// while a setting with nearly its name goes unread.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(Group::new(&self.0, "")).map_err(misreading)
    }

    /// Whether there is a setting with this full name. One in a case of a branch is there only if
    /// that case was chosen.
    pub fn contains(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// The settings under `group`, without its name.
    pub(in crate::tune) fn within(&self, group: &str) -> Self {
        let prefix = join(group, "");
        let inside = self.0.iter().filter_map(|(name, value)| {
            Some((name.strip_prefix(&prefix)?.to_owned(), value.clone()))
        });
        Self(inside.collect())
    }

    fn case(&self, branch: &str) -> Option<&str> {
        self.0.get(branch)?.as_str()
    }

    fn hint(&self, missing: &str) -> String {
        let other_case = groups_of(missing).find_map(|(branch, wanted)| {
            let case = self.case(branch).filter(|&case| case != wanted)?;
            Some(format!("in this sample, `{branch}` is `{case}`"))
        });
        let names: Vec<_> = self.0.keys().map(String::as_str).collect();
        other_case.unwrap_or_else(|| spelling::hint(missing, &names))
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs: Vec<_> =
            self.0.iter().map(|(name, value)| format!("{name} = {value}")).collect();
        f.write_str(&pairs.join(", "))
    }
}

const MISREADING: &str = "the program and its space disagree";

fn misreading(how: impl fmt::Display) -> Error {
    Error::config(format!("{MISREADING}: {how}"))
}

/// Whether `error` stems from [`Sample::get`] or [`Sample::parse`]. It goes by the text, which is
/// all that is left of an error that was unwrapped or has crossed from another process.
pub(in crate::tune) fn is_misreading(error: &Error) -> bool {
    error.cause_text().contains(MISREADING)
}
