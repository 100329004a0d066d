//! Full names, whose parts are joined by dots.

/// The full name of `name` within `group`, which is empty at the top.
pub(super) fn join(group: &str, name: &str) -> String {
    if group.is_empty() { name.to_owned() } else { format!("{group}.{name}") }
}

/// Whether `name` is `group`, or lies under it.
pub(super) fn is_within(name: &str, group: &str) -> bool {
    name.strip_prefix(group).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Each group that `name` lies under, the innermost first, with the part that follows it.
pub(super) fn groups_of(name: &str) -> impl Iterator<Item = (&str, &str)> {
    name.rmatch_indices('.').map(|(dot, _)| {
        let rest = &name[dot + 1..];
        (&name[..dot], rest.split_once('.').map_or(rest, |(next, _)| next))
    })
}
