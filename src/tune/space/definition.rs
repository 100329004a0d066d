//! A space as it was written.

use std::collections::{BTreeMap, BTreeSet};

use super::name::{is_within, join};
use crate::tune::distribution::Spec;
use crate::tune::{Distribution, spelling};

/// The settings to search, each with a name and a [`Distribution`].
///
/// Spaces nest, usually by the name of the step that the settings belong to. A dot joins the names:
/// `"resize.workers"`. The order in which settings are added makes no difference.
///
/// Building one never fails. A bad distribution or a name used twice is a
/// [`Config`](crate::ErrorKind::Config) error, with the name, from the first call that uses the
/// space.
///
/// ```
/// use pipeln::tune::{Distribution, Space};
///
/// let space = Space::new()
///     .add("batch", Distribution::int(1..=256).log())
///     .nest("resize", Space::new().add("workers", Distribution::int(1..=8)));
///
/// let workers: usize = space.sample(7)?.get("resize.workers")?;
/// assert!((1..=8).contains(&workers));
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct Space {
    /// By their full names. A branch is a choice of the names of its cases, in their order.
    pub(super) settings: BTreeMap<String, Distribution>,
    pub(super) branches: BTreeSet<String>,
    /// The first mistake that belongs to no setting.
    pub(super) mistake: Option<String>,
}

impl Space {
    /// A space with no settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a setting.
    pub fn add(mut self, name: impl Into<String>, distribution: Distribution) -> Self {
        let twice = |known: &mut _| *known = Distribution(Err("the name is used twice".into()));
        self.settings.entry(name.into()).and_modify(twice).or_insert(distribution);
        self
    }

    /// Adds all the settings of `space` under the name `step`.
    pub fn nest(mut self, step: impl AsRef<str>, space: Space) -> Self {
        let step = step.as_ref();
        self.branches.extend(space.branches.iter().map(|name| join(step, name)));
        self.mistake = self.mistake.or(space.mistake);
        let settings = space.settings.into_iter();
        settings.fold(self, |all, (name, distribution)| all.add(join(step, &name), distribution))
    }

    /// Adds a choice between cases that have settings of their own. All are equally likely, and
    /// their order makes no difference.
    ///
    /// A sample has the chosen case as `name`, and only that case's settings, as
    /// `name.case.setting`. Read as an enum, `name` gives the case's variant with its settings.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space};
    ///
    /// #[derive(serde::Deserialize)]
    /// #[serde(rename_all = "lowercase")]
    /// enum Optimizer {
    ///     Sgd { momentum: f64 },
    ///     Adam,
    /// }
    ///
    /// let sgd = Space::new().add("momentum", Distribution::real(0.0..=0.99));
    /// let space = Space::new().branch("optimizer", [("sgd", sgd), ("adam", Space::new())]);
    ///
    /// let sample = space.sample(1)?;
    /// match sample.get("optimizer")? {
    ///     Optimizer::Sgd { momentum } => {
    ///         assert_eq!(momentum, sample.get::<f64>("optimizer.sgd.momentum")?)
    ///     }
    ///     Optimizer::Adam => assert_eq!(sample.get::<String>("optimizer")?, "adam"),
    /// }
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn branch(
        mut self,
        name: impl Into<String>,
        cases: impl IntoIterator<Item = (impl Into<String>, Space)>,
    ) -> Self {
        let (name, mut names) = (name.into(), Vec::new());
        for (case, space) in cases {
            let case = case.into();
            self = self.nest(join(&name, &case), space);
            names.push(case);
        }
        names.sort();
        self.branches.insert(name.clone());
        self.add(name, choice_of_cases(&names))
    }

    /// Takes out a setting, a nested group, a branch or one case of a branch, by its full name.
    /// To narrow a setting, remove it and add it again.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space};
    ///
    /// let rate = Space::new().add("rate", Distribution::real(0.0..=1.0));
    /// let wide = rate.clone().add("tree.depth", Distribution::int(1..=99));
    /// assert_eq!(wide.remove("tree"), rate);
    /// ```
    pub fn remove(mut self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref();
        let (parent, last) = name.rsplit_once('.').unwrap_or_default();
        let mut cases = self.cases(parent).unwrap_or_default();
        if let Some(index) = cases.iter().position(|&case| case == last) {
            cases.remove(index);
            self.settings.insert(parent.to_owned(), choice_of_cases(&cases));
        } else if !self.settings.keys().any(|known| is_within(known, name)) {
            let hint = spelling::hint(name, &self.iter().map(|(name, _)| name).collect::<Vec<_>>());
            let mistake = format!("there is no setting `{name}` to remove; {hint}");
            self.mistake.get_or_insert(mistake);
        }
        self.settings.retain(|known, _| !is_within(known, name));
        self.branches.retain(|known| !is_within(known, name));
        self
    }

    /// The full name and the distribution of each setting, in the order of the names. A branch is
    /// a choice of its cases, and the settings of all its cases are there.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Distribution)> {
        self.settings.iter().map(|(name, distribution)| (name.as_str(), distribution))
    }

    /// The names of the cases, if `name` is a sound branch.
    pub(super) fn cases(&self, name: &str) -> Option<Vec<&str>> {
        match self.settings.get(self.branches.get(name)?)? {
            Distribution(Ok(Spec::Choice { values, .. })) => {
                values.iter().map(|case| case.as_str()).collect()
            }
            _ => None,
        }
    }
}

/// `cases` are sorted.
fn choice_of_cases(cases: &[impl AsRef<str>]) -> Distribution {
    let cases: Vec<_> = cases.iter().map(AsRef::as_ref).collect();
    let is_bad = |case: &&&str| case.is_empty() || case.contains('.') || case.trim() != **case;
    let mistake = if cases.is_empty() {
        "a branch needs at least one case".to_owned()
    } else if let Some(case) = cases.iter().find(is_bad) {
        format!("the case `{case}` is empty, has a dot, or begins or ends with a space")
    } else if let Some(pair) = cases.windows(2).find(|pair| pair[0] == pair[1]) {
        format!("the case `{}` is listed twice", pair[0])
    } else {
        return Distribution::choice(cases);
    };
    Distribution(Err(mistake))
}
