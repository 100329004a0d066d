//! The trials as a table for a spreadsheet.

use std::io::{self, BufWriter, Write};

use serde_json::Value;

use super::text::plain;
use crate::tune::{Record, Study};
use crate::{Error, Result};

const OWN_COLUMNS: [&str; 4] = ["trial", "score", "seconds", "error"];

impl Study {
    /// Writes the finished trials as CSV in UTF-8, in the order of their numbers.
    ///
    /// The columns are `trial`, `score`, `seconds`, `error`, and then each setting; one with the
    /// same name as those four gets a dot in front. Text that a spreadsheet would take for a
    /// formula, a number, a date or a truth value gets an apostrophe in front.
    ///
    /// A pruned trial has no score, and `pruned after 3 scores` or the like under `error`. The
    /// settings of a case that a trial did not take are empty.
    ///
    /// ```
    /// use pipeln::tune::{Distribution, Space, Study};
    ///
    /// let space = Space::new().add("code", Distribution::fixed("007"));
    /// let study = Study::minimize(space).in_memory()?;
    /// study.tell(&study.ask()?.expect("nothing stops this study"), 0.5)?;
    ///
    /// let mut csv = Vec::new();
    /// study.write_csv(&mut csv)?;
    /// assert!(csv.starts_with(b"trial,score,seconds,error,code\n0,0.5,"));
    /// assert!(csv.ends_with(b",,'007\n"));
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Failed`](crate::ErrorKind::Failed), holding the [`io::Error`], if `out` fails.
    pub fn write_csv(&self, out: impl Write) -> Result<()> {
        let names: Vec<_> = self.space().iter().map(|(name, _)| name).collect();
        write(BufWriter::new(out), &names, &self.records()?).map_err(Error::failed)
    }
}

fn write(mut out: impl Write, names: &[&str], records: &[Record]) -> io::Result<()> {
    write!(out, "{}", OWN_COLUMNS.join(","))?;
    for &name in names {
        // No setting's name begins with a dot, so this cannot clash again.
        let cell = if OWN_COLUMNS.contains(&name) { format!(".{name}") } else { text(name) };
        write!(out, ",{cell}")?;
    }
    writeln!(out)?;

    for record in records {
        let score = match record.score() {
            None => String::new(),
            Some(score) if score.is_finite() => Value::from(score).to_string(),
            // A spreadsheet has no infinity, and takes `-inf` for a formula.
            Some(score) => text(&score.to_string()),
        };
        let why = record.outcome.as_ref().err().map_or("", String::as_str);
        let (seconds, error) = (record.duration.as_secs_f64(), text(why));
        write!(out, "{},{score},{seconds:.6},{error}", record.trial.number)?;
        for &name in names {
            match record.trial.sample.0.get(name) {
                None => write!(out, ",")?,
                Some(value @ (Value::Number(_) | Value::Bool(_))) => write!(out, ",{value}")?,
                Some(value) => write!(out, ",{}", text(&plain(value)))?,
            }
        }
        writeln!(out)?;
    }
    out.flush()
}

fn text(text: &str) -> String {
    let mark = if stays_text(text) { "" } else { "'" };
    // Some spreadsheets split at semicolons and tabs too.
    if text.contains([',', ';', '"', '\t', '\n', '\r']) {
        format!("\"{mark}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{mark}{text}")
    }
}

/// Lists what is known to be safe, since what spreadsheets convert has no end.
fn stays_text(text: &str) -> bool {
    const MONTHS: &str = "january february march april may june july august september october \
                          november december";
    let lower = text.trim_end().to_lowercase();
    let (word, rest) =
        lower.split_at(lower.find(|c: char| !c.is_alphabetic()).unwrap_or(lower.len()));
    if word.is_empty() {
        return text.is_empty() || text.starts_with(['[', '{', '_', '`']);
    }
    let is_month = word.len() >= 3 && MONTHS.split(' ').any(|month| month.starts_with(word));
    let is_date = is_month && rest.contains(|c: char| c.is_ascii_digit());
    !is_date && lower != "true" && lower != "false"
}
