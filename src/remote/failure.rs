//! Why the broker did not do what it was asked, and for how long to ask again.

use std::fmt;
use std::time::{Duration, Instant};

use crate::{Error, ErrorKind};

/// A single failure is common, as when a leader changes. One that lasts this long is logged.
const WARN_AFTER: Duration = Duration::from_secs(1);
const WARN_EVERY: Duration = Duration::from_secs(30);

pub(super) const HA_ASSETS: &str = "the server's `max_ha_assets`; see `remote::Options::replicas`";

/// JetStream's error codes.
pub(super) mod code {
    pub(crate) const ACCOUNT_FULL: u32 = 10002;
    pub(crate) const NO_PEERS: u32 = 10005;
    pub(crate) const CONSUMER_REFUSED: u32 = 10012;
    pub(crate) const NO_CONSUMER: u32 = 10014;
    pub(crate) const SERVER_FULL: u32 = 10023;
    pub(crate) const MAX_CONSUMERS: u32 = 10026;
    pub(crate) const MAX_STREAMS: u32 = 10027;
    pub(crate) const NO_MESSAGE: u32 = 10037;
    pub(crate) const NO_JETSTREAM: u32 = 10039;
    pub(crate) const NO_STORAGE: u32 = 10047;
    pub(crate) const INVALID_STREAM: u32 = 10052;
    pub(crate) const MAX_MSG_SIZE: u32 = 10054;
    pub(crate) const NAME_IN_USE: u32 = 10058;
    pub(crate) const NO_STREAM: u32 = 10059;
    pub(crate) const SUBJECTS_OVERLAP: u32 = 10065;
    pub(crate) const NOT_CLUSTERED: u32 = 10074;
    pub(crate) const STORE_FAILED: u32 = 10077;
    pub(crate) const MAX_BYTES_REQUIRED: u32 = 10113;
    pub(crate) const NO_TIER: u32 = 10120;
    pub(crate) const MAX_ACK_PENDING: u32 = 10121;
    pub(crate) const MAX_STREAM_BYTES: u32 = 10122;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    /// The connection broke before the answer came.
    Disconnected,
    TimedOut,
    NoResponders,
    /// This side has stopped it.
    Cancelled,
    /// There is no room now. There may be once something has been removed.
    Full,
    /// There is no room for this one thing, even by itself.
    TooLarge,
    /// A setting stands in the way, so trying again is of no use.
    Setting,
    Other,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Failure {
    pub(super) cause: Cause,
    /// JetStream's code for it, if it has one.
    pub(super) code: Option<u32>,
    text: String,
}

impl Failure {
    pub(super) fn new(cause: Cause, text: impl Into<String>) -> Self {
        Self { cause, code: None, text: text.into() }
    }

    pub(super) fn setting(text: impl Into<String>) -> Self {
        Self::new(Cause::Setting, text)
    }

    pub(super) fn timed_out() -> Self {
        Self::new(Cause::TimedOut, "it gives no answer, as when a cluster has no majority")
    }

    /// An error of JetStream's. Its descriptions do not name the settings behind them; this does.
    pub(super) fn from_api(status: u16, code: u32, description: &str) -> Self {
        use Cause::{Full, Other, Setting};
        let says = |words| description.contains(words);
        let (cause, hint) = match code {
            code::ACCOUNT_FULL => (Full, "the account's `max_file` or `max_mem`"),
            code::SERVER_FULL => (Full, "the server's `max_file_store` or `max_memory_store`"),
            code::STORE_FAILED if says("per subject") => {
                (Full, "the stream's `max_msgs_per_subject`")
            }
            code::STORE_FAILED if says("maximum messages") => (Full, "the stream's `max_msgs`"),
            code::STORE_FAILED if says("maximum bytes") => (Full, "the stream's `max_bytes`"),
            // The limit is read again, and what is too large then takes another way.
            code::MAX_MSG_SIZE => (Other, "the stream's `max_msg_size`"),
            code::NAME_IN_USE | code::NO_STREAM | code::NO_CONSUMER => (Other, ""),
            code::NO_JETSTREAM => (Setting, "the account needs `jetstream: enabled`"),
            code::MAX_STREAMS => {
                (Setting, "the account's `max_streams`; a job takes two if it has large items")
            }
            code::MAX_CONSUMERS => (Setting, "`max_consumers` of the account or the stream"),
            code::MAX_ACK_PENDING => (Setting, "`max_ack_pending` of the account or the server"),
            code::MAX_BYTES_REQUIRED => {
                (Setting, "`max_bytes_required`; set `remote::Options::max_bytes`")
            }
            code::MAX_STREAM_BYTES => {
                (Setting, "`disk_max_stream_bytes`; lower `remote::Options::max_bytes`")
            }
            code::NO_STORAGE => (
                Setting,
                "the account's `max_file` or the server's `max_file_store` must cover the \
                 `max_bytes` of every stream",
            ),
            code::NO_PEERS if says("miscellaneous") => (Setting, HA_ASSETS),
            code::NO_PEERS | code::NOT_CLUSTERED | code::NO_TIER => {
                (Setting, "see `remote::Options::replicas` and `max_bytes`")
            }
            code::SUBJECTS_OVERLAP => (Setting, "another stream has the job's `subjects`"),
            code::INVALID_STREAM => (Setting, ""),
            code::CONSUMER_REFUSED if says("update") => (Setting, "delete the consumer `workers`"),
            _ if says("system limit reached") => (Setting, HA_ASSETS),
            _ if status == 400 => (Setting, ""),
            _ => (Other, ""),
        };
        let text =
            if hint.is_empty() { description.into() } else { format!("{description} ({hint})") };
        Self { cause, code: Some(code), text }
    }

    /// Whether a stream was refused because no node has its `max_bytes` free.
    pub(super) fn is_lack_of_space(&self) -> bool {
        self.text.contains("insufficient storage")
    }

    /// The error of not being able to do `action` at the broker on `hosts`.
    pub(super) fn into_error(self, action: &str, hosts: &str) -> Error {
        let kind = if self.cause == Cause::Setting { ErrorKind::Config } else { ErrorKind::Failed };
        Error::new(kind, format!("could not {action} at the broker {hosts}: {self}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Failures with no success between them. All that is tried again has one of these, so that
/// nothing waits in silence, or without a deadline.
pub(super) struct FailureStreak {
    job: &'static str,
    action: &'static str,
    give_up_after: Duration,
    /// When the first one happened, and the one that says the most.
    failing: Option<(Instant, Failure)>,
    warned: Option<Instant>,
}

impl FailureStreak {
    pub(super) fn new(job: &'static str, action: &'static str, give_up_after: Duration) -> Self {
        Self { job, action, give_up_after, failing: None, warned: None }
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failing.is_some()
    }

    /// What a setting has ruled out stays so, whatever else works.
    pub(super) fn succeeded(&mut self) {
        self.failing.take_if(|(_, failure)| failure.cause != Cause::Setting);
    }

    pub(super) fn failed(&mut self, failure: Failure, now: Instant) {
        match &mut self.failing {
            Some((_, known)) if known.cause == Cause::Setting => {}
            // A full cluster loses its leaders, and their silence would hide the reason.
            Some((_, known)) if known.cause == Cause::Full && failure.code.is_none() => {}
            Some((_, known)) => *known = failure,
            None => self.failing = Some((now, failure)),
        }
    }

    /// Gives the failure once it is time to give up. Time without a connection does not count.
    pub(super) fn check(&mut self, up_since: Option<Instant>, now: Instant) -> Result<(), Failure> {
        let Some((since, error)) = &self.failing else { return Ok(()) };
        let lasted = up_since.map_or(Duration::ZERO, |up_since| now - up_since.max(*since));
        if error.cause == Cause::Setting || lasted > self.give_up_after {
            return Err(error.clone());
        }
        if lasted >= WARN_AFTER && self.warned.is_none_or(|at| now - at >= WARN_EVERY) {
            self.warned = Some(now);
            let (job, action) = (self.job, self.action);
            tracing::warn!(target: "pipeln", job, %error, "could not {action}; trying again");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_streak_ends_at_its_deadline_and_a_setting_ends_it_at_once() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut streak = FailureStreak::new("job", "try", Duration::from_secs(10));
        let full = Failure::from_api(503, code::SERVER_FULL, "insufficient resources");
        streak.failed(full.clone(), at(0));
        streak.failed(Failure::timed_out(), at(9));
        assert_eq!(streak.check(Some(at(0)), at(10)), Ok(()));
        assert_eq!(streak.check(None, at(11)), Ok(()));
        assert_eq!(streak.check(Some(at(5)), at(11)), Ok(()));
        assert_eq!(streak.check(Some(at(0)), at(11)), Err(full));

        streak.succeeded();
        assert_eq!(streak.check(Some(at(0)), at(99)), Ok(()));
        streak.failed(Failure::setting("no"), at(99));
        assert_eq!(streak.check(Some(at(0)), at(99)), Err(Failure::setting("no")));
    }
}
