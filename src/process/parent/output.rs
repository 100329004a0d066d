//! Passes on what a worker prints, in whole lines.
//!
//! Threads share the standard library's lock on a stream, and processes do not. So where the
//! program's output is a file or a pipe, each worker writes to a pipe of its own. A terminal is
//! left as it is, since only then can a worker ask it for its size, or for a password.

use std::io;
use std::time::{Duration, Instant};

use super::stream_lock;
use crate::process::sys::output::{self, Stream};
use crate::process::sys::{Command, Pipe};

/// How long a line may stay unfinished before it is taken for a prompt or a progress mark.
const MAX_WAIT: Duration = Duration::from_millis(500);

/// Output with no line's end in this many bytes is not text.
const MAX_LINE: usize = 4 << 20;

/// Standard output and standard error, where they pass through the parent.
#[derive(Default)]
pub(super) struct Output {
    relays: [Option<Relay>; 2],
    /// Why the program's standard output did not take a line.
    pub(super) failure: Option<io::Error>,
}

struct Relay {
    pipe: Pipe,
    /// The first is written to. There are two if both lead to one place.
    streams: &'static [Stream],
    /// An unfinished line, and when it last grew.
    partial: Vec<u8>,
    grew: Instant,
}

impl Output {
    /// Sets the streams of a `command` that starts one of `workers`.
    pub(super) fn attach(command: &mut Command, workers: usize) -> Self {
        // One pipe for both keeps their order.
        let plan: [&[Stream]; 2] = match output::are_joined() {
            true => [&[Stream::Out, Stream::Err], &[]],
            false => [&[Stream::Out], &[Stream::Err]],
        };
        Self { relays: plan.map(|streams| Relay::attach(streams, command, workers)), failure: None }
    }

    pub(super) fn pipes(&self) -> [Option<&Pipe>; 2] {
        self.relays.each_ref().map(|relay| relay.as_ref().map(|relay| &relay.pipe))
    }

    /// How soon [`pass_on`](Self::pass_on) must be called, even if nothing arrives.
    pub(super) fn longest_wait(&self) -> Option<Duration> {
        self.relays.iter().flatten().any(|relay| !relay.partial.is_empty()).then_some(MAX_WAIT)
    }

    /// Passes on the lines in the pipes that are `ready`. With `all`, also unfinished ones.
    pub(super) fn pass_on(&mut self, ready: [bool; 2], all: bool) {
        for (slot, is_ready) in self.relays.iter_mut().zip(ready) {
            let Some(relay) = slot.as_mut().filter(|relay| is_ready || !relay.partial.is_empty())
            else {
                continue;
            };
            match relay.pass_on(all) {
                Ok(true) => {}
                Ok(false) => *slot = None,
                Err(cause) => {
                    // A reader that has gone has lost nothing, and an error about standard error
                    // has nowhere to go.
                    if cause.kind() != io::ErrorKind::BrokenPipe && relay.streams[0] == Stream::Out
                    {
                        self.failure = Some(cause);
                    }
                    // The worker's next write then fails, as a thread's would.
                    *slot = None;
                }
            }
        }
    }
}

impl Relay {
    fn attach(streams: &'static [Stream], command: &mut Command, workers: usize) -> Option<Self> {
        streams.first().filter(|stream| stream.is_redirected())?;
        let (pipe, writer) =
            Pipe::new().ok().filter(|(pipe, _)| output::can_spare(pipe, workers))?;
        match streams {
            [Stream::Out] => command.stdout(writer),
            [Stream::Err] => command.stderr(writer),
            _ => command.stdout(writer.try_clone().ok()?).stderr(writer),
        };
        Some(Self { pipe, streams, partial: Vec::new(), grew: Instant::now() })
    }

    /// Says whether the pipe is still open.
    fn pass_on(&mut self, all: bool) -> io::Result<bool> {
        let (known, mut read) = (self.partial.len(), Some(Pipe::CHUNK));
        // Bounded, as a worker can print for ever.
        while read >= Some(Pipe::CHUNK) && self.partial.len() - known < 1 << 20 {
            read = self.pipe.read(&mut self.partial);
        }
        let is_stale = self.partial.len() == known && self.grew.elapsed() >= MAX_WAIT;
        let end = if all || read.is_none() || is_stale || self.partial.len() > MAX_LINE {
            self.partial.len()
        } else {
            let last = self.partial[known..].iter().rposition(|&byte| byte == b'\n');
            last.map_or(0, |at| known + at + 1)
        };
        let has_grown = self.partial.len() > known;
        if end > 0 {
            stream_lock::write(self.streams, &self.partial[..end])?;
            self.partial.drain(..end);
        }
        if has_grown {
            self.grew = Instant::now();
        }
        Ok(read.is_some())
    }
}
