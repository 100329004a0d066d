//! Names and numbers as they are shown.

use std::time::Duration;

use unicode_width::UnicodeWidthStr;

/// `name`, with whatever would move the cursor or turn the text around spelt out.
pub(super) fn printable(name: &str) -> String {
    let mut text = String::new();
    for c in name.chars() {
        match c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            true => text.extend(c.escape_default()),
            false => text.push(c),
        }
    }
    text
}

/// `text` in at most `columns`. The middle goes, as names tend to differ at their ends.
pub(super) fn shortened(text: &str, columns: usize) -> String {
    if text.width() <= columns {
        return text.to_owned();
    }
    let cuts = || text.char_indices().map(|(at, _)| at);
    // However many characters of no width there are, only so many are tried.
    let fits = |part: &&str, columns: usize| part.width() <= columns;
    let heads = cuts().take(4 * columns).map(|at| &text[..at]);
    let head = heads.take_while(|head| fits(head, columns / 2)).last().unwrap_or_default();
    let tails = cuts().rev().take(4 * columns).map(|at| &text[at..]);
    let left = columns.saturating_sub(head.width() + 1);
    let tail = tails.take_while(|tail| fits(tail, left)).last().unwrap_or_default();
    format!("{head}…{tail}")
}

/// To three digits, in at most five columns.
pub(super) fn amount(mut value: f64) -> String {
    let mut prefixes = ["k", "M", "G", "T", "P", "E"].into_iter();
    let mut prefix = "";
    while value >= 999.5
        && let Some(next) = prefixes.next()
    {
        (value, prefix) = (value / 1e3, next);
    }
    format!("{}{prefix}", three_digits(value))
}

/// Exact if it fits in six columns.
pub(super) fn count(count: u64) -> String {
    if count < 1_000_000 { count.to_string() } else { amount(count as f64) }
}

/// To three digits, in at most six columns for anything under a month.
pub(super) fn time(time: Duration) -> String {
    let mut value = time.as_secs_f64() * 1e9;
    for (unit, next) in [("ns", 1e3), ("µs", 1e3), ("ms", 1e3), ("s", 3600.0)] {
        if value < next - 0.5 {
            let digits = if unit == "ns" { format!("{value:.0}") } else { three_digits(value) };
            return format!("{digits}{unit}");
        }
        value /= next;
    }
    format!("{}h", three_digits(value))
}

fn three_digits(value: f64) -> String {
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    if value == 0.0 { "0".into() } else { format!("{value:.decimals$}") }
}

/// "1 worker", "2 workers".
pub(super) fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// `part / whole`, or 0 if there is no whole.
pub(super) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// A step's name inside a sentence.
pub(super) fn quoted(name: &str) -> String {
    format!("`{}`", shortened(&printable(name), 60))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_to_their_columns() {
        let amounts = [0.0, 0.5, 9.996, 99.96, 999.4, 999.6, 1.234e7, u64::MAX as f64].map(amount);
        assert_eq!(amounts, ["0", "0.50", "10.0", "100", "999", "1.00k", "12.3M", "18.4E"]);
        assert_eq!([999_999, 1_000_000].map(count), ["999999", "1.00M"]);
        let nanos = [0, 7, 999, 1_000, 999_600, 12_345_678, 90_000_000_000, 7_200_000_000_000];
        let times = nanos.map(Duration::from_nanos).map(time);
        assert_eq!(times, ["0ns", "7ns", "999ns", "1.00µs", "1.00ms", "12.3ms", "90.0s", "2.00h"]);
    }

    #[test]
    fn a_long_name_loses_its_middle() {
        assert_eq!(shortened("process::try_flat_map#12", 12), "proces…ap#12");
        assert_eq!(shortened("画像を縮小する処理", 9), "画像…処理");
    }
}
