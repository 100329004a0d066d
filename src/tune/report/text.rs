//! Values and names as people read them.

use serde_json::Value;

/// Text without its quotes, and the rest as JSON.
pub(super) fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// At most `most` characters, and none that XML forbids. Names that differ mostly do so at one of
/// their ends, so it is the middle that goes.
pub(super) fn shorten(text: &str, most: usize) -> String {
    let allowed = |c: char| !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}');
    let mut chars: Vec<_> = text.chars().map(|c| if allowed(c) { c } else { ' ' }).collect();
    if chars.len() > most {
        chars.splice(most / 2..chars.len() - (most - 1) / 2, ['…']);
    }
    chars.into_iter().collect()
}
