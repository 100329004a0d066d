//! The written form of a space.
//!
//! It is read by hand, since a derived reader cannot say which setting a mistake is in.

use serde_json::{Map, Value, json};

use super::definition::Space;
use super::layout::Layout;
use super::name::{groups_of, join};
use super::text;
use crate::tune::distribution::Spec;
use crate::tune::{Distribution, spelling};
use crate::{Error, Result};

type Object = Map<String, Value>;

const VERSION: u64 = 1;

/// Each type of distribution, and its fields besides `type`.
const TYPES: [(&str, &[&str]); 12] = [
    ("fixed", &["value", "literal"]),
    ("boolean", &["probability"]),
    ("choice", &["values", "weights", "literal"]),
    ("priority", &["values", "literal"]),
    ("int", &["low", "high", "step", "log"]),
    ("real", &["low", "high", "step", "log"]),
    ("normal", &["mean", "std_dev", "low", "high"]),
    ("log_normal", &["log2_mean", "log2_std_dev", "low", "high"]),
    ("quantized", &["of", "step"]),
    ("mixture", &["parts", "weights"]),
    ("repeat", &["of", "count"]),
    ("branch", &["cases"]),
];

/// Fields that are there for people and editors. They are not kept.
const NOTES: [&str; 4] = ["description", "title", "$schema", "$comment"];

/// Who wrote a space.
#[derive(Clone, Copy, PartialEq)]
enum Author {
    Person,
    /// A study's file, whose values are values whatever they look like.
    Study,
}

impl Space {
    /// Reads a written space, from a string or from the bytes of a file.
    ///
    /// A byte-order mark, UTF-16, Windows line ends, comments and trailing commas are all accepted.
    /// So is text in a `description`, `title`, `$schema` or `$comment`, which is not kept.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space};
    ///
    /// let space = Space::from_json(
    ///     r#"{
    ///         "version": 1,
    ///         "space": { "tree": { "depth": { "type": "int", "low": 1, "high": 9 } } }
    ///     }"#,
    /// )?;
    /// assert_eq!(space, Space::new().add("tree.depth", Distribution::int(1..=9)));
    /// assert_eq!(space, Space::from_json(space.to_json()?)?);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// A [`Config`](crate::ErrorKind::Config) error that names the setting or the line at fault.
    pub fn from_json(json: impl AsRef<[u8]>) -> Result<Self> {
        Self::read(json.as_ref(), Author::Person)
    }

    pub(in crate::tune) fn from_stored_json(json: &str) -> Result<Self> {
        Self::read(json.as_bytes(), Author::Study)
    }

    fn read(json: &[u8], author: Author) -> Result<Self> {
        let space = text::parse(json).and_then(|document| read_document(&document, author));
        let space = space.map_err(|mistake| Error::config(format!("bad space: {mistake}")))?;
        Layout::new(&space).map(|_| space)
    }

    /// Writes the space in the form that [`from_json`](Self::from_json) reads.
    pub fn to_json(&self) -> Result<String> {
        Layout::new(self)?;
        let mut space = json!({});
        for (name, distribution) in self.iter() {
            let mut groups: Vec<_> = groups_of(name).collect();
            groups.push(("", name.split('.').next().unwrap_or(name)));
            let place = groups.into_iter().rev().fold(&mut space, |json, (group, part)| {
                if self.branches.contains(group) {
                    &mut json["cases"][part]
                } else {
                    &mut json[part]
                }
            });
            *place = self.write_setting(name, distribution);
        }
        let space = format!("{space:#}").replace('\n', "\n  ");
        Ok(format!("{{\n  \"version\": {VERSION},\n  \"space\": {space}\n}}\n"))
    }

    /// How this space differs from an `earlier` one, if it does.
    pub(in crate::tune) fn change_from(&self, earlier: &Self) -> Option<String> {
        self.settings.keys().chain(earlier.settings.keys()).find_map(|name| {
            match (earlier.settings.get(name), self.settings.get(name)) {
                (None, _) => Some(format!("`{name}` is new")),
                (_, None) => Some(format!("`{name}` is gone")),
                (Some(was), Some(is)) if was == is && earlier.cases(name) == self.cases(name) => {
                    None
                }
                (Some(was), Some(is)) => {
                    let (was, is) =
                        (earlier.write_setting(name, was), self.write_setting(name, is));
                    Some(format!("`{name}` was {was} and is now {is}"))
                }
            }
        })
    }

    /// The cases of a branch are left empty.
    fn write_setting(&self, name: &str, distribution: &Distribution) -> Value {
        match self.cases(name) {
            Some(cases) => {
                let cases: Value = cases.into_iter().map(|case| (case, json!({}))).collect();
                json!({"type": "branch", "cases": cases})
            }
            None => distribution.0.as_ref().map(write).unwrap_or_default(),
        }
    }
}

fn write(spec: &Spec) -> Value {
    let mut json = match *spec {
        Spec::Fixed(ref value) => json!({"type": "fixed", "value": value}),
        Spec::Boolean(probability) => json!({"type": "boolean", "probability": probability}),
        Spec::Choice { ref values, ref weights } => {
            json!({"type": "choice", "values": values, "weights": weights})
        }
        Spec::Priority(ref values) => json!({"type": "priority", "values": values}),
        Spec::Range { whole, low, high, step, log } => {
            let number = |x: f64| if whole { json!(x as i64) } else { json!(x) };
            json!({
                "type": if whole { "int" } else { "real" },
                "low": number(low),
                "high": number(high),
                "step": step.map(number),
                "log": log.then_some(true),
            })
        }
        Spec::Normal { log, mean, std_dev, low, high } => {
            let [name, mean_key, std_dev_key] = normal_keys(log);
            json!({"type": name, mean_key: mean, std_dev_key: std_dev, "low": low, "high": high})
        }
        Spec::Quantized { ref of, step } => {
            json!({"type": "quantized", "of": write(of), "step": step})
        }
        Spec::Mixture { ref parts, ref weights } => {
            let parts: Value = parts.iter().map(write).collect();
            json!({"type": "mixture", "parts": parts, "weights": weights})
        }
        Spec::Repeat { ref of, count } => {
            json!({"type": "repeat", "of": write(of), "count": count})
        }
    };
    if let Some(fields) = json.as_object_mut() {
        fields.retain(|key, value| key == "value" || !value.is_null());
        if distribution_among_values(fields).is_some() {
            fields.insert("literal".into(), true.into());
        }
    }
    json
}

fn normal_keys(log: bool) -> [&'static str; 3] {
    if log { ["log_normal", "log2_mean", "log2_std_dev"] } else { ["normal", "mean", "std_dev"] }
}

fn read_document(document: &Value, author: Author) -> Result<Space, String> {
    let outline = || format!(r#"expected {{"version": {VERSION}, "space": {{...}}}}"#);
    let fields = Fields(document.as_object().ok_or_else(outline)?);
    let version = fields.need("version", NUMBER).map_err(|why| format!("{why}; {}", outline()))?;
    if version != VERSION as f64 {
        return Err(format!("this pipeln reads version {VERSION}, not version {version}"));
    }
    fields.allow(&["version", "space"])?;
    read_group(Space::new(), "", fields.need("space", OBJECT)?, author)
}

fn read_group(
    mut space: Space,
    group: &str,
    members: &Object,
    author: Author,
) -> Result<Space, String> {
    for (name, member) in without_notes(members) {
        if name.is_empty() {
            return Err(format!("setting `{}`: a name cannot be empty", join(group, name)));
        }
        let name = join(group, name);
        let in_setting = |why| format!("setting `{name}`: {why}");
        space = match member.as_object() {
            Some(inner) if is_group(inner) => read_group(space, &name, inner, author)?,
            Some(inner) if member["type"] == "branch" => {
                let cases = read_cases(inner).map_err(in_setting)?;
                space = space.branch(&name, cases.iter().map(|(case, _)| (*case, Space::new())));
                cases.into_iter().try_fold(space, |space, (case, members)| {
                    read_group(space, &join(&name, case), members, author)
                })?
            }
            _ => space.add(&name, Distribution(Ok(read(member, author).map_err(in_setting)?))),
        };
    }
    Ok(space)
}

/// Every member of a group is an object, while a distribution's `type` is not.
fn is_group(members: &Object) -> bool {
    match members.get("type") {
        Some(kind) => kind.is_object(),
        None => members.values().any(Value::is_object),
    }
}

type Case<'a> = (&'a str, &'a Object);

fn read_cases(branch: &Object) -> Result<Vec<Case<'_>>, String> {
    let fields = Fields(branch);
    fields.allow(&["type", "cases"])?;
    let cases = without_notes(fields.need("cases", OBJECT)?).map(|(case, settings)| {
        let named =
            settings.as_object().filter(|named| named.get("type").is_none_or(Value::is_object));
        let expected = "settings by their names, or {} for none";
        Ok((
            case,
            named.ok_or_else(|| format!("the case `{case}` must be {expected}, not {settings}"))?,
        ))
    });
    cases.collect()
}

fn without_notes(members: &Object) -> impl Iterator<Item = (&str, &Value)> {
    let members = members.iter().map(|(key, value)| (key.as_str(), value));
    members.filter(|(key, value)| !(NOTES.contains(key) && value.is_string()))
}

/// A value of a choice, or a part of one, that is written like a distribution.
fn distribution_among_values(fields: &Object) -> Option<&Value> {
    fn find(json: &Value) -> Option<&Value> {
        match json {
            Value::Array(items) => items.iter().find_map(find),
            Value::Object(_) if json["type"] == "branch" && json["cases"].is_object() => Some(json),
            Value::Object(_) if read(json, Author::Study).is_ok() => Some(json),
            Value::Object(members) => members.values().find_map(find),
            _ => None,
        }
    }
    fields.get("value").or(fields.get("values")).and_then(find)
}

fn read(json: &Value, author: Author) -> Result<Spec, String> {
    let example = r#"a distribution such as {"type": "fixed", "value": 1}"#;
    let fields = Fields(json.as_object().ok_or_else(|| format!("expected {example}, not {json}"))?);
    let name = fields.need("type", ("text", Value::as_str))?;
    let Some((_, keys)) = TYPES.iter().find(|(known, _)| *known == name) else {
        return Err(format!(
            "unknown type `{name}`; {}",
            spelling::hint(name, &TYPES.map(|t| t.0))
        ));
    };
    fields.allow(&[&["type"], *keys].concat())?;
    let is_literal = fields.get("literal", BOOLEAN)?.unwrap_or(author == Author::Study);
    if !is_literal && let Some(inner) = distribution_among_values(fields.0) {
        return Err(format!(
            "a value holds the distribution {inner}, which a trial would get as it is written; \
             for settings that only some cases have, use \
             {{\"type\": \"branch\", \"cases\": {{\"a\": {{...}}, \"b\": {{...}}}}}}, \
             or add \"literal\": true to keep the value"
        ));
    }

    let list = |key| fields.need(key, ("a list", Value::as_array));
    let number = |key| fields.need(key, NUMBER);
    let weights = || fields.get("weights", ("a list of numbers", numbers));
    let of = || {
        let inner = fields.need("of", ("a distribution", Some))?;
        read(inner, author).map(Box::new).map_err(|why| format!("in `of`: {why}"))
    };
    Ok(match name {
        "fixed" => Spec::Fixed(fields.0.get("value").ok_or("`value` is missing")?.clone()),
        "boolean" => Spec::Boolean(fields.get("probability", NUMBER)?.unwrap_or(0.5)),
        "choice" => Spec::Choice { values: list("values")?.clone(), weights: weights()? },
        "priority" => Spec::Priority(list("values")?.clone()),
        "int" | "real" => Spec::Range {
            whole: name == "int",
            low: number("low")?,
            high: number("high")?,
            step: fields.get("step", NUMBER)?,
            log: fields.get("log", BOOLEAN)?.unwrap_or(false),
        },
        "normal" | "log_normal" => {
            let log = name == "log_normal";
            let [_, mean, std_dev] = normal_keys(log);
            let (low, high) = (fields.get("low", NUMBER)?, fields.get("high", NUMBER)?);
            Spec::Normal { log, mean: number(mean)?, std_dev: number(std_dev)?, low, high }
        }
        "quantized" => Spec::Quantized { of: of()?, step: number("step")? },
        "mixture" => {
            let parts = (1..).zip(list("parts")?);
            let parts = parts
                .map(|(n, part)| read(part, author).map_err(|why| format!("in part {n}: {why}")));
            let parts: Vec<_> = parts.collect::<Result<_, _>>()?;
            Spec::Mixture { weights: weights()?.unwrap_or_else(|| vec![1.0; parts.len()]), parts }
        }
        "branch" => return Err("a `branch` cannot be inside another distribution".into()),
        _ => Spec::Repeat { of: of()?, count: fields.need("count", ("a whole number", count))? },
    })
}

fn numbers(json: &Value) -> Option<Vec<f64>> {
    json.as_array()?.iter().map(Value::as_f64).collect()
}

fn count(json: &Value) -> Option<usize> {
    json.as_f64().filter(|&x| x >= 0.0 && x.fract() == 0.0).map(|x| x as usize)
}

/// What a field must be: in words, and as the function that reads it.
type Expect<'a, T> = (&'static str, fn(&'a Value) -> Option<T>);

const NUMBER: (&str, fn(&Value) -> Option<f64>) = ("a number", Value::as_f64);
const BOOLEAN: (&str, fn(&Value) -> Option<bool>) = ("true or false", Value::as_bool);
const OBJECT: (&str, fn(&Value) -> Option<&Object>) = ("an object", Value::as_object);

struct Fields<'a>(&'a Object);

impl<'a> Fields<'a> {
    fn allow(&self, known: &[&str]) -> Result<(), String> {
        match without_notes(self.0).find(|(key, _)| !known.contains(key)) {
            Some((key, _)) => Err(format!("unknown field `{key}`; {}", spelling::hint(key, known))),
            None => Ok(()),
        }
    }

    fn get<T>(&self, key: &str, (what, read): Expect<'a, T>) -> Result<Option<T>, String> {
        let found = self.0.get(key).filter(|value| !value.is_null());
        let read =
            |value| read(value).ok_or_else(|| format!("`{key}` must be {what}, not {value}"));
        found.map(read).transpose()
    }

    fn need<T>(&self, key: &str, expect: Expect<'a, T>) -> Result<T, String> {
        self.get(key, expect)?.ok_or_else(|| {
            let others = self.0.keys().map(String::as_str).filter(|&other| other != key);
            match spelling::closest(key, others) {
                Some(typo) => format!("`{key}` is missing; is `{typo}` a typo for it?"),
                None => format!("`{key}` is missing"),
            }
        })
    }
}
