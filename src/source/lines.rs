//! The lines of a reader as a source.
//!
//! A thread reads blocks of whole lines. They are split inside `pull`, which runs on the worker
//! that takes them, so each `String` is made and freed on one thread.

use std::io::{self, Read};
use std::task::Context;

use super::iter::pull_iter;
use super::source;
use crate::engine::{BoxPull, Chunk, Demand, Flow, Meter, Pull, Pulled, StepContext};
use crate::{Error, Result, Stage};

/// The most that one `read` asks for: enough lines to pay for a wake-up, and within a core's cache.
const BLOCK: usize = 128 << 10;
const MAX_LINE: usize = 256 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Begins a pipeline from the lines of a file, of standard input, or of any other reader.
///
/// It drops a byte-order mark and each line's LF or CRLF, keeps empty lines and a last line that
/// has no end, and gives a line as soon as it has arrived. A CR alone ends no line.
///
/// `reader` needs no buffer of its own.
/// As with a `BufReader`, what was read ahead is lost when the pipeline ends early.
///
/// # Errors
///
/// `Failed`, with the line's number from 1, if reading fails, if a line is not UTF-8 (see
/// [`lines_lossy`]), or if one is longer than 256 MiB.
///
/// ```
/// use pipeln::prelude::*;
///
/// let lines = pipeln::lines("one\r\n\nthree".as_bytes());
/// assert_eq!((lines | thread::map(|line: String| line.len())).wait()?, [3, 0, 5]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn lines(reader: impl Read + Send + 'static) -> Stage<String> {
    from_blocks("lines", Blocks::new(reader, false))
}

/// Like [`lines`], but bytes that are not UTF-8 become U+FFFD and are no error.
///
/// ```
/// assert_eq!(pipeln::lines_lossy(&b"caf\xe9\n"[..]).wait()?, ["caf\u{fffd}"]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn lines_lossy(reader: impl Read + Send + 'static) -> Stage<String> {
    from_blocks("lines_lossy", Blocks::new(reader, true))
}

fn from_blocks(label: &'static str, blocks: Blocks<impl Read + Send + 'static>) -> Stage<String> {
    source(label, (0, None), |context: StepContext| {
        // The source's own meter counts lines, so blocks are counted on one that nobody reads.
        let meter = Meter::new(None, context.meter.profile.clone(), Vec::new());
        let blocks = Some(pull_iter(blocks, StepContext { meter, ..context.clone() }));
        Ok(Lines { blocks, pulled: Chunk::new(), text: String::new(), at: 0, context })
    })
}

#[derive(Debug, thiserror::Error)]
enum LineError {
    #[error("could not read line {0}: {1}")]
    Read(u64, #[source] io::Error),
    #[error("line {line} is not UTF-8 at byte {byte}; convert the input, or use `lines_lossy`")]
    NotUtf8 { line: u64, byte: usize },
    #[error("line 1 is {0}, not UTF-8; save the input as UTF-8")]
    Wide(&'static str),
    #[error("line {0} is longer than {max} MiB", max = MAX_LINE >> 20)]
    TooLong(u64),
}

/// The input as text that is cut only after an LF, and at its end.
struct Blocks<R> {
    /// `None` after its end.
    reader: Option<R>,
    lossy: bool,
    /// The first `filled` bytes have been read and not given.
    buffer: Vec<u8>,
    filled: usize,
    /// The number of the line with which the buffer begins.
    line: u64,
    /// What is wrong with the line after the last block.
    error: Option<LineError>,
}

impl<R: Read> Blocks<R> {
    fn new(reader: R, lossy: bool) -> Self {
        Self { reader: Some(reader), lossy, buffer: Vec::new(), filled: 0, line: 1, error: None }
    }

    /// Reads until a line is whole, and says where the last whole one ends.
    fn fill(&mut self) -> Result<usize, LineError> {
        while let Some(reader) = &mut self.reader {
            let start = self.filled;
            if self.buffer.len() < start + BLOCK {
                self.buffer.resize(start + BLOCK, 0);
            }
            match reader.read(&mut self.buffer[start..start + BLOCK]) {
                Ok(0) => self.reader = None,
                Ok(count) => self.filled += count,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(LineError::Read(self.line, cause)),
            }
            let fresh = &self.buffer[start..self.filled];
            if self.filled > MAX_LINE {
                let first =
                    &self.buffer[..start + memchr::memchr(b'\n', fresh).unwrap_or(fresh.len())];
                if first.strip_suffix(b"\r").unwrap_or(first).len() > MAX_LINE {
                    return Err(LineError::TooLong(self.line));
                }
            }
            if let Some(last) = memchr::memrchr(b'\n', fresh) {
                return Ok(start + last + 1);
            }
        }
        Ok(self.filled)
    }

    /// Takes the first `end` bytes as text, up to the first line that is not.
    fn take(&mut self, end: usize) -> Result<String, LineError> {
        let mut bytes = &self.buffer[..end];
        if self.line == 1 {
            if let Some(encoding) = wide_encoding(bytes).filter(|_| !self.lossy) {
                return Err(LineError::Wide(encoding));
            }
            bytes = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
        }
        let count_lines = |bytes| memchr::memchr_iter(b'\n', bytes).count() as u64;
        let text = match simdutf8::compat::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(_) if self.lossy => String::from_utf8_lossy(bytes).into_owned(),
            Err(error) => {
                let valid = &bytes[..error.valid_up_to()];
                let whole = memchr::memrchr(b'\n', valid).map_or(0, |last| last + 1);
                let (line, byte) = (self.line + count_lines(valid), valid.len() - whole + 1);
                self.error = Some(LineError::NotUtf8 { line, byte });
                String::from_utf8_lossy(&valid[..whole]).into_owned()
            }
        };
        self.line += count_lines(bytes);
        self.buffer.copy_within(end..self.filled, 0);
        self.filled -= end;
        // One long line must not keep its memory for the rest of the run.
        self.buffer.truncate(2 * BLOCK);
        self.buffer.shrink_to(4 * BLOCK);
        Ok(text)
    }

    fn read(&mut self) -> Result<Option<String>, LineError> {
        if let Some(error) = self.error.take() {
            return Err(error);
        }
        match self.fill()? {
            0 => Ok(None),
            end => self.take(end).map(Some),
        }
    }
}

impl<R: Read> Iterator for Blocks<R> {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Result<String>> {
        self.read().map_err(Error::failed).transpose()
    }
}

/// Names the encoding of an input that begins with `bytes`, if that has wide characters.
fn wide_encoding(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Some("UTF-32"),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Some("UTF-16"),
        _ => {
            // Without a mark, Latin text in UTF-16 is valid UTF-8 in which every other byte is 0.
            let start = &bytes[..bytes.len().min(16)];
            let alternates = start.windows(2).all(|pair| (pair[0] == 0) != (pair[1] == 0));
            let is_enough = start.len() >= 8 || start.len() >= 3 && start.contains(&b'\n');
            (alternates && is_enough).then_some("UTF-16")
        }
    }
}

struct Lines {
    /// `None` after its end.
    blocks: Option<BoxPull<String>>,
    pulled: Chunk<String>,
    /// The block that is being split, and where its next line begins.
    text: String,
    at: usize,
    context: StepContext,
}

impl Lines {
    #[inline]
    fn next_line(&mut self) -> Option<String> {
        let rest = self.text.get(self.at..).filter(|rest| !rest.is_empty())?;
        let (line, taken) = match memchr::memchr(b'\n', rest.as_bytes()) {
            Some(end) => (rest[..end].strip_suffix('\r').unwrap_or(&rest[..end]), end + 1),
            None => (rest, rest.len()),
        };
        self.at += taken;
        Some(line.to_owned())
    }

    fn is_empty(&self) -> bool {
        self.at == self.text.len()
    }
}

impl Pull<String> for Lines {
    fn pull(&mut self, cx: &mut Context<'_>, out: &mut Chunk<String>, demand: Demand) -> Pulled {
        if self.context.scope.is_draining() {
            return Ok(Flow::End);
        }
        let mut flow = Flow::More;
        if self.is_empty()
            && let Some(blocks) = &mut self.blocks
        {
            let one = Demand { may_block: demand.may_block, ..Demand::exactly(1) };
            flow = blocks.pull(cx, &mut self.pulled, one)?;
            (self.text, self.at) = (self.pulled.pop_front().unwrap_or_default(), 0);
            self.blocks.take_if(|_| flow == Flow::End);
        }
        // Read-ahead cannot be taken back, and would be run after a drain.
        let most = if self.context.env.may_drain { demand.most() } else { demand.with_spare() };
        let before = out.len();
        out.extend(std::iter::from_fn(|| self.next_line()).take(most));
        let given = out.len() - before;
        self.context.meter.count(given, given);
        Ok(match &self.blocks {
            None if self.is_empty() => Flow::End,
            Some(_) if given == 0 => flow,
            _ => Flow::More,
        })
    }

    fn makes_items(&self) -> bool {
        true
    }
}
