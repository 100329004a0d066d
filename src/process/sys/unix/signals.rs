//! Signals in a worker, whose fate is the program's.
//!
//! A worker is in the program's process group, so it gets what a terminal or a service manager
//! sends to all. It only tells the parent, where the program's own handler, or the lack of one,
//! decides.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32};

use libc::{SIG_DFL, SIG_IGN, sighandler_t};

/// Marks a byte on the channel as a signal's number.
const REPORTED: u8 = 0x80;

const REPORTED_SIGNALS: [c_int; 5] =
    [libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT, libc::SIGUSR1, libc::SIGUSR2];

static CHANNEL: AtomicI32 = AtomicI32::new(-1);
static WORKER: AtomicI32 = AtomicI32::new(0);
static RESUMPTIONS: AtomicU32 = AtomicU32::new(0);

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn disposition(signal: c_int) -> sighandler_t {
    // SAFETY: zeroes are a valid `sigaction`, and with no new action nothing changes.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action);
        action.sa_sigaction
    }
}

/// Unlike an ignored signal, a handled one is back to its default in a program that the worker runs.
fn handle(signal: c_int, handler: Handler) {
    // SAFETY: zeroes are a valid `sigaction`, and the handlers below make only calls that are safe
    // in a signal's context.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as sighandler_t;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        libc::sigaction(signal, &action, std::ptr::null_mut());
    }
}

fn ignore(signal: c_int) {
    // SAFETY: `SIG_IGN` installs no handler, so no code runs in a signal's context.
    unsafe { libc::signal(signal, SIG_IGN) };
}

/// Whether the program neither handles, ignores nor waits for `signal`.
pub(super) fn has_default_effect(signal: c_int) -> bool {
    // SAFETY: zeroes are a valid set, and with no new mask nothing changes.
    let is_blocked = unsafe {
        let mut blocked = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, std::ptr::null(), &mut blocked);
        libc::sigismember(&blocked, signal) == 1
    };
    disposition(signal) == SIG_DFL && !is_blocked
}

/// In the parent: the signal that a byte from a worker reports, if it does.
pub(super) fn reported_by(byte: u8) -> Option<c_int> {
    (byte & REPORTED != 0).then_some((byte & !REPORTED).into())
}

/// Sets a worker up, to report on `channel`.
pub(super) fn defer_to_parent(channel: c_int, has_own_group: bool) {
    CHANNEL.store(channel, Relaxed);
    WORKER.store(std::process::id() as i32, Relaxed);
    for signal in REPORTED_SIGNALS {
        if disposition(signal) == SIG_DFL {
            handle(signal, report);
        }
    }
    // The programs that the worker runs inherit this, so that Ctrl-C leaves an item to finish.
    ignore(libc::SIGINT);
    // As Rust's runtime does for `main`.
    ignore(libc::SIGPIPE);
    if has_own_group {
        // Should the program get a terminal, the worker is in its background.
        [libc::SIGTTOU, libc::SIGTTIN].into_iter().for_each(ignore);
    }
}

/// For a program that has restored `SIGPIPE`, and so ends in silence when its output is closed.
pub(super) fn end_with_closed_output() {
    handle(libc::SIGPIPE, await_end_if_output_is_closed);
}

pub(super) fn count_resumptions() {
    extern "C" fn count(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
        RESUMPTIONS.fetch_add(1, Relaxed);
    }
    handle(libc::SIGCONT, count);
}

#[inline]
pub(super) fn resumptions() -> u32 {
    RESUMPTIONS.load(Relaxed)
}

/// Keeps every signal from this thread, so that a handler has run before the main thread goes on.
pub(super) fn block_all() {
    // SAFETY: the set is filled before it is used.
    unsafe {
        let mut all = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, std::ptr::null_mut());
    }
}

fn tell_parent(signal: c_int) {
    // SAFETY: the channel is open for as long as the worker runs.
    let channel = unsafe { std::os::fd::BorrowedFd::borrow_raw(CHANNEL.load(Relaxed)) };
    let flags = super::channel::QUIET | rustix::net::SendFlags::DONTWAIT;
    let _ = rustix::net::send(channel, &[REPORTED | signal as u8], flags);
}

extern "C" fn report(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the system passes a valid description, and these calls are safe in a handler.
    unsafe {
        // The worker's own function raised it, or this is a process that the worker has forked.
        if (*info).si_pid() == libc::getpid() || WORKER.load(Relaxed) != libc::getpid() {
            libc::signal(signal, SIG_DFL);
            libc::raise(signal);
            return;
        }
    }
    tell_parent(signal);
}

extern "C" fn await_end_if_output_is_closed(
    signal: c_int,
    _: *mut libc::siginfo_t,
    _: *mut c_void,
) {
    let mut outputs = [1, 2].map(|fd| libc::pollfd { fd, events: libc::POLLOUT, revents: 0 });
    // SAFETY: the array has two entries, and the call is safe in a handler.
    unsafe { libc::poll(outputs.as_mut_ptr(), 2, 0) };
    if outputs.iter().any(|output| output.revents & (libc::POLLERR | libc::POLLHUP) != 0) {
        tell_parent(signal);
        // To return would print a panic. The parent, or the thread that watches it, ends us.
        loop {
            // SAFETY: it takes no argument, and is safe in a handler.
            unsafe { libc::pause() };
        }
    }
}
