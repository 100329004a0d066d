//! Writes a worker's lines between the program's own.
//!
//! That takes the standard library's lock on the stream, which cannot be tried, and which a
//! program may hold for as long as it reads the pipeline's results. So another thread takes it on
//! the writer's behalf, and the writer waits for that only so long.

use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::process::sys::output::Stream;

/// Whoever holds the lock for longer is taken to be keeping it, and not to be inside a line.
const MAX_WAIT: Duration = Duration::from_millis(250);

/// How long the thread stays after the last line.
const KEEP_ALIVE: Duration = Duration::from_millis(100);

static LOCKS: [StreamLock; 2] = [StreamLock::new(Stream::Out), StreamLock::new(Stream::Err)];

/// Writes `bytes` to the first of `streams`, while nobody else writes to any of them.
pub(super) fn write(streams: &[Stream], bytes: &[u8]) -> io::Result<()> {
    let locks = LOCKS.iter().filter(|lock| streams.contains(&lock.stream));
    let _held: Vec<_> = locks.map(StreamLock::hold).collect();
    streams[0].write_all(bytes)
}

struct StreamLock {
    stream: Stream,
    /// Taken by one writer at a time.
    writer: Mutex<()>,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    has_thread: bool,
    is_wanted: bool,
    is_held: bool,
    /// The thread has been waiting for too long, so writers do not wait for it.
    is_overdue: bool,
}

struct Held {
    lock: &'static StreamLock,
    _writer: MutexGuard<'static, ()>,
}

impl StreamLock {
    const fn new(stream: Stream) -> Self {
        let state =
            State { has_thread: false, is_wanted: false, is_held: false, is_overdue: false };
        Self { stream, writer: Mutex::new(()), state: Mutex::new(state), changed: Condvar::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn hold(&'static self) -> Held {
        let writer = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        let mut state = self.state();
        state.is_wanted = true;
        self.changed.notify_all();
        if !state.has_thread {
            let thread = std::thread::Builder::new().name("pipeln-output".into());
            state.has_thread = thread.spawn(|| self.serve()).is_ok();
        }
        if state.has_thread && !state.is_overdue {
            let waited = self.changed.wait_timeout_while(state, MAX_WAIT, |state| !state.is_held);
            let (mut state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
            state.is_overdue = wait.timed_out();
        }
        Held { lock: self, _writer: writer }
    }

    fn serve(&self) {
        loop {
            let waited =
                self.changed.wait_timeout_while(self.state(), KEEP_ALIVE, |state| !state.is_wanted);
            let (mut state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() {
                state.has_thread = false;
                return;
            }
            drop(state);
            let _out = (self.stream == Stream::Out).then(|| io::stdout().lock());
            let _err = (self.stream == Stream::Err).then(|| io::stderr().lock());
            let mut state = self.state();
            (state.is_held, state.is_overdue) = (true, false);
            self.changed.notify_all();
            let waited = self.changed.wait_while(state, |state| state.is_wanted);
            waited.unwrap_or_else(PoisonError::into_inner).is_held = false;
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.lock.state().is_wanted = false;
        self.lock.changed.notify_all();
    }
}
