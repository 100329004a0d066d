//! Help with misspelt names.

/// The known name that `name` is most likely a typo for.
pub(super) fn closest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let (name, typos) = (name.to_lowercase(), name.chars().count() / 4);
    let distance = |known: &str| strsim::osa_distance(&name, &known.to_lowercase());
    known.into_iter().filter(|known| distance(known) <= typos).min_by_key(|known| distance(known))
}

/// The end of a message about an unknown name: the likely one, or else all of them.
pub(super) fn hint(name: &str, known: &[&str]) -> String {
    match closest(name, known.iter().copied()) {
        Some(likely) => format!("did you mean `{likely}`?"),
        None if known.is_empty() => "there are none".to_owned(),
        None => format!("expected one of `{}`", known.join("`, `")),
    }
}
