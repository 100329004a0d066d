//! Reads JSON that a person wrote and an editor saved.

use std::collections::HashSet;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

pub(super) fn parse(bytes: &[u8]) -> Result<Value, String> {
    let text = to_plain_json(&decode(bytes)?)?;
    if text.trim().is_empty() {
        return Err("it is empty".into());
    }
    serde_json::from_str::<UniqueKeys>(&text)
        .and_then(|_| serde_json::from_str(&text))
        .map_err(|error| explain(&error, &text))
}

/// Turns comments, trailing commas and the blanks that JSON lacks into spaces, so that all else
/// stays on its line.
fn to_plain_json(text: &str) -> Result<String, String> {
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text);
    // The last character that is not blank, and the place of a comma that may prove to trail.
    let (mut last, mut comma) = ('[', None);
    while let Some(first) = rest.chars().next() {
        let (length, is_blank) = match first {
            '"' => (string_length(rest), false),
            _ if first == '#' || rest.starts_with("//") => {
                (rest.find(['\n', '\r']).unwrap_or(rest.len()), true)
            }
            _ if rest.starts_with("/*") => {
                let line = || plain.split('\n').count();
                let unclosed = || format!("the comment that begins on line {} has no `*/`", line());
                (rest[2..].find("*/").ok_or_else(unclosed)? + 4, true)
            }
            _ => (first.len_utf8(), first.is_whitespace() || ZERO_WIDTH.contains(&first)),
        };
        let token;
        (token, rest) = rest.split_at(length);
        if is_blank {
            plain.extend(token.chars().map(|c| if c == '\n' { c } else { ' ' }));
            continue;
        }
        if let (']' | '}', Some(comma)) = (first, comma) {
            plain.replace_range(comma..=comma, " ");
        }
        comma = (first == ',' && !matches!(last, '[' | '{' | ',' | ':')).then_some(plain.len());
        last = first;
        plain.push_str(token);
    }
    Ok(plain)
}

/// A byte-order mark, a zero-width space and a word joiner.
const ZERO_WIDTH: [char; 3] = ['\u{feff}', '\u{200b}', '\u{2060}'];

/// The length of the string that `text` begins with. One that is not closed ends with its line.
fn string_length(text: &str) -> usize {
    let mut escaped = false;
    let end = text.bytes().skip(1).position(|byte| {
        let is_end = byte == b'\n' || (byte == b'"' && !escaped);
        escaped = byte == b'\\' && !escaped;
        is_end
    });
    end.map_or(text.len(), |end| end + 2)
}

/// Adds the text at fault to a syntax error, which by itself gives only a place.
fn explain(error: &serde_json::Error, text: &str) -> String {
    if !error.is_syntax() {
        return error.to_string();
    }
    // A line end inside a string is reported as column 0 of the next line.
    let number = error.line().saturating_sub(1 + usize::from(error.column() == 0));
    let line = text.split('\n').nth(number).unwrap_or_default();
    if error.column() == 0 {
        let hint = quote_hint(line).unwrap_or_else(|| "a closing `\"` is missing".into());
        return format!("a string does not end on line {}; {hint}", number + 1);
    }
    let at = line.floor_char_boundary(error.column() - 1);
    let start = line[..at].trim_end_matches(is_in_word).len();
    let (before, rest) = line.split_at(start);
    match spelling_hint(before, rest).or_else(|| quote_hint(line)) {
        _ if rest.trim().is_empty() => error.to_string(),
        Some(hint) => format!("{error}, at `{:.20}`; {hint}", rest.trim()),
        None => format!("{error}, at `{:.20}`", rest.trim()),
    }
}

fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '.' | '_' | '+' | '-')
}

fn quote_hint(line: &str) -> Option<String> {
    let quote = line.chars().find(|c| "“”„‘’«»".contains(*c))?;
    Some(format!("`{quote}` is a curly quote; write the straight `\"`"))
}

/// How to write what `rest` begins with.
fn spelling_hint(before: &str, rest: &str) -> Option<String> {
    let word = &rest[..rest.len() - rest.trim_start_matches(is_in_word).len()];
    let whole =
        before.strip_suffix(',').map(|left| &left[left.trim_end_matches(is_in_word).len()..]);
    let is_number = |text: &str| text.parse::<f64>().is_ok();
    let right = match (word.to_lowercase().as_str(), rest.chars().next()?) {
        (_, '\'') => return Some("write text in double quotes".into()),
        (_, dash @ ('−' | '–' | '—')) => {
            return Some(format!("`{dash}` is not the minus sign `-`"));
        }
        ("", other) if other.is_ascii_graphic() || quote_hint(&other.to_string()).is_some() => {
            return None;
        }
        ("", other) => return Some(format!("JSON has no character U+{:04X}", u32::from(other))),
        (_, '0'..='9') if whole.is_some_and(is_number) => {
            let whole = whole?;
            return Some(format!(
                "`{whole},{word}` has a comma; write decimals with a point, and thousands without a separator"
            ));
        }
        ("true", _) => "true".to_owned(),
        ("false", _) => "false".to_owned(),
        ("null" | "none" | "nil", _) => "null".to_owned(),
        (lower, first) => match lower.replace('_', "").parse::<f64>() {
            Ok(x) if x.is_finite() => x.to_string(),
            Ok(_) => return Some("a number must be finite".into()),
            Err(_) if first.is_alphabetic() && !before.ends_with('"') => format!("\"{word}\""),
            Err(_) => return None,
        },
    };
    (right != word).then(|| format!("write `{word}` as `{right}`"))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // JSON begins with ASCII, so a zero byte gives UTF-16 away even without a byte-order mark.
    let unit = match bytes {
        [0xFF, 0xFE, ..] | [1..=127, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=127, ..] => u16::from_be_bytes,
        _ => {
            return str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
                let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
                format!("line {line} is not UTF-8; save the file as UTF-8")
            });
        }
    };
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text =
        String::from_utf16(&units).ok().filter(|text| rest.is_empty() && !text.contains('\0'));
    text.ok_or_else(|| "it is neither UTF-8 nor UTF-16; save the file as UTF-8".into())
}

/// Any JSON in which no object has a key twice. `Value` would silently keep the last.
struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($scalar:ty)?)),*) => {$(
        fn $method<E>(self $(, _: $scalar)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit(), visit_bool(bool), visit_str(&str));
    accept!(visit_i64(i64), visit_u64(u64), visit_f64(f64));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut seen = HashSet::new();
        while let Some(key) = entries.next_key::<String>()? {
            if let Some(key) = seen.replace(key) {
                return Err(A::Error::custom(format!("`{key}` is written twice")));
            }
            entries.next_value::<Self>()?;
        }
        Ok(self)
    }
}
