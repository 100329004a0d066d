//! A pipeline's shape: as a Mermaid flowchart, and on one line.

use std::collections::HashSet;
use std::fmt::Write;
use std::sync::Arc;

use super::graph::Graph;
use super::text::{counted, printable};
use crate::engine::{Meter, Role};

pub(super) fn mermaid(graph: &Graph) -> String {
    let mut text = String::from("flowchart LR\n");
    for (index, node) in graph.nodes.iter().enumerate() {
        let (open, close) = match node.meter.profile.role {
            Role::Source => ("([", "])"),
            Role::Work(_) => ("[", "]"),
            Role::Flow => ("(", ")"),
            _ => ("{{", "}}"),
        };
        let _ = writeln!(text, "    n{index}{open}\"{}\"{close}", caption(&node.meter));
    }
    for (index, node) in graph.nodes.iter().enumerate() {
        node.inputs.iter().for_each(|input| _ = writeln!(text, "    n{input} --> n{index}"));
        if let Role::Recurse { depth } = node.meter.profile.role {
            let end = graph.end_of_cycle(index, depth);
            end.iter().for_each(|end| _ = writeln!(text, "    n{end} -.-> n{index}"));
        }
    }
    text
}

/// The name, and below it whatever that does not say.
fn caption(meter: &Meter) -> String {
    let profile = &meter.profile;
    let named = meter
        .name
        .strip_prefix(&profile.label)
        .is_none_or(|rest| !rest.is_empty() && !rest.starts_with('#'));
    let size = match (profile.role, profile.workers) {
        (Role::Source, _) => profile.total.map(|total| counted(total, "item", "items")),
        (Role::Work(_), (usize::MAX, _)) => Some("any number of workers".into()),
        (Role::Work(_), (min, usize::MAX)) => Some(format!("{min} or more workers")),
        (Role::Work(_), (min, max)) if min != max => Some(format!("{min} to {max} workers")),
        (Role::Work(_), (count, _)) => Some(counted(count as u64, "worker", "workers")),
        _ => None,
    };
    let facts: Vec<_> = named.then(|| profile.label.clone()).into_iter().chain(size).collect();
    let name = escaped(&meter.name);
    if facts.is_empty() { name } else { format!("{name}<br/>{}", facts.join(", ")) }
}

/// Mermaid reads a label as HTML and as Markdown, and finds directives, icons and a few keywords
/// even inside quotes. So all that is not plainly part of a word is written as an entity.
fn escaped(name: &str) -> String {
    let name = printable(name);
    let mut text = String::new();
    for (at, c) in name.char_indices() {
        let (before, rest, after) = (&name[..at], &name[at..], &name[at + c.len_utf8()..]);
        let inside =
            before.ends_with(char::is_alphanumeric) && after.starts_with(char::is_alphanumeric);
        let plain = match c {
            ' ' | '_' | '-' | '/' => inside,
            ':' => before.ends_with(':') || after.starts_with(':'),
            _ if ["style", "classDef", "direction"].iter().any(|word| rest.starts_with(word)) => {
                false
            }
            _ => c.is_alphanumeric(),
        };
        if plain { text.push(c) } else { _ = write!(text, "#{};", u32::from(c)) }
    }
    text
}

/// The names up to `end`, joined as in the code. Inputs that merge are in brackets, and `..`
/// stands for a shared input that has been written before.
pub(crate) fn chain(end: &Arc<Meter>) -> String {
    enum Next<'a> {
        Chain(&'a Arc<Meter>),
        Text(&'a str),
    }

    let (mut text, mut seen, mut to_do) = (String::new(), HashSet::new(), vec![Next::Chain(end)]);
    while let Some(next) = to_do.pop() {
        match next {
            Next::Text(piece) => text.push_str(&printable(piece)),
            Next::Chain(meter) if !seen.insert(Arc::as_ptr(meter)) => text.push_str(".."),
            Next::Chain(meter) => {
                to_do.push(Next::Text(&meter.name));
                match &meter.inputs[..] {
                    [] => {}
                    [input] => to_do.extend([Next::Text(" | "), Next::Chain(input)]),
                    [first, others @ ..] => {
                        to_do.push(Next::Text("] | "));
                        for input in others.iter().rev() {
                            to_do.extend([Next::Chain(input), Next::Text(", ")]);
                        }
                        to_do.extend([Next::Chain(first), Next::Text("[")]);
                    }
                }
            }
        }
    }
    text
}
