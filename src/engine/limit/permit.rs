//! All that one attempt needs of its limits.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use super::ledger::{Answer, Ledger, Request, Standing};
use crate::engine::clock::{self, Clock, Sleep};
use crate::{Error, ErrorKind, Result};

/// Leave to run, once it has been acquired. Dropping it lets the next attempt in.
#[derive(Default)]
pub(crate) struct Permit {
    /// In the order in which they are taken. Those with a key come first.
    requests: Vec<(Arc<Ledger>, Request)>,
    acquired: bool,
    sleep: Sleep,
    /// Since when only abandoned permits have been in the way.
    hopeless_since: Option<Instant>,
}

/// Which limits to acquire.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Part {
    Keyed,
    All,
}

impl Permit {
    pub(super) fn new(requests: Vec<(Arc<Ledger>, Request)>) -> Self {
        Self { requests, acquired: false, sleep: Sleep::Unset, hopeless_since: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Whether there is nothing to wait for or to charge.
    #[inline]
    pub(crate) fn is_acquired(&self) -> bool {
        self.acquired || self.is_empty()
    }

    #[inline]
    pub(crate) fn is_contended(&self) -> bool {
        self.requests.iter().any(|(ledger, _)| ledger.is_contended())
    }

    /// Takes over how far `other`, which has the same keys, has come with them.
    pub(crate) fn with_keys_of(mut self, mut other: Self) -> Self {
        let pairs = self.requests.iter_mut().zip(&mut other.requests);
        pairs
            .filter(|(own, _)| own.1.key.is_some())
            .for_each(|(own, theirs)| std::mem::swap(own, theirs));
        self.hopeless_since = other.hopeless_since;
        self
    }

    /// Fails if the item needs more than a limit has.
    pub(crate) fn check(&self) -> Result<()> {
        match self.requests.iter().find(|(ledger, request)| request.permits > ledger.quota.most()) {
            Some((ledger, Request { permits, .. })) => Err(Error::failed(format!(
                "the item weighs {permits}, which can never fit into `{:?}`",
                ledger.quota
            ))),
            None => Ok(()),
        }
    }

    /// Waits until `part` of the limits would let the attempt begin now. It fails once abandoned
    /// permits alone have been in the way for `patience`.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        part: Part,
        clock: Clock,
        patience: Option<Duration>,
    ) -> Poll<Result<()>> {
        let needed = |request: &Request| {
            request.standing != Standing::Charged && (part == Part::All || request.key.is_some())
        };
        for (ledger, request) in self.requests.iter_mut().filter(|(_, request)| needed(request)) {
            loop {
                match (ledger.poll(request, cx.waker(), clock), patience) {
                    (Answer::Ready, _) => break,
                    (Answer::At(at), _) => ready!(self.sleep.poll_until(cx, clock, at))?,
                    (Answer::Queued { hopeless: true }, Some(patience)) => {
                        let since = *self.hopeless_since.get_or_insert_with(|| clock.now());
                        ready!(self.sleep.poll_until(cx, clock, clock::after(since, patience)))?;
                        return Poll::Ready(Err(hopeless(patience)));
                    }
                    (Answer::Queued { .. }, _) => {
                        (self.hopeless_since, self.sleep) = (None, Sleep::Unset);
                        return Poll::Pending;
                    }
                }
            }
        }
        (self.hopeless_since, self.sleep) = (None, Sleep::Unset);
        Poll::Ready(Ok(()))
    }

    /// The attempt begins: charges all its rates, at one time.
    pub(crate) fn charge(&mut self, clock: Clock) {
        let mut now = None;
        for (ledger, request) in &mut self.requests {
            if ledger.quota.rate().is_some() {
                ledger.release(request, Some(*now.get_or_insert_with(|| clock.now())));
            }
        }
        self.acquired = true;
    }

    /// Gives up all that is held or asked for. To go on, the attempt pays no rate again.
    pub(crate) fn release(&mut self) {
        self.requests.iter_mut().for_each(|(ledger, request)| ledger.release(request, None));
        (self.acquired, self.hopeless_since, self.sleep) = (false, None, Sleep::Unset);
    }

    /// Makes it ready for another attempt.
    pub(crate) fn reset(&mut self) {
        self.release();
        self.requests.iter_mut().for_each(|(_, request)| request.standing = Standing::New);
    }

    /// Splits off what is held, for a thread that is given up to keep until it returns.
    pub(crate) fn abandon(&mut self) -> Self {
        let split = |(ledger, request): &mut (Arc<Ledger>, Request)| {
            ledger.abandon(request);
            let standing = std::mem::replace(&mut request.standing, Standing::New);
            (ledger.clone(), Request { standing, ..*request })
        };
        self.acquired = false;
        Self::new(self.requests.iter_mut().map(split).collect())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.release();
    }
}

fn hopeless(patience: Duration) -> Error {
    let cause = format!(
        "an item waited more than {patience:?} for a limit whose permits are with threads that \
         timed out and have not returned"
    );
    Error::new(ErrorKind::TimedOut, cause)
}
