//! Takes one report to a pipeline, and brings back its answer.

use std::time::Duration;

use async_nats::Request;

use crate::Error;
use crate::remote::queue::Queue;
use crate::remote::wire::{self, Answer, Body, Decision, Report};

/// How long a pipeline may take to answer, with a second more for each MiB that it must fetch.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) enum Outcome {
    /// One for each entry.
    Decisions(Vec<Decision>),
    /// The pipeline has died, or is out of reach.
    Unanswered,
    /// The report is too large for a message, and the object store does not take it.
    Unsendable(Error),
}

pub(super) async fn deliver(queue: &Queue, run: u64, report: Report) -> Outcome {
    let body = report.write();
    let object = match queue.fits(body.len()) {
        true => None,
        false => match queue.retry(|| queue.upload(&body)).await {
            Ok(name) => Some(name),
            Err(error) => return Outcome::Unsendable(error),
        },
    };
    let message =
        object.as_ref().map_or_else(|| wire::inline(0, &body), |name| wire::stored(0, name));
    let patience = PATIENCE + Duration::from_secs(body.len() as u64 >> 20);
    drop(body);

    let request = Request::new().payload(message).timeout(Some(patience));
    let reply = queue.client().send_request(queue.report_subject(run), request).await;
    if let Some(name) = object {
        queue.remove_object(&name).await;
    }
    let Some(reply) = reply.ok().filter(|reply| !reply.payload.is_empty()) else {
        return Outcome::Unanswered;
    };
    let answer = wire::open(reply.payload).and_then(|body| match body {
        Body::Inline(body) => Answer::read(body),
        Body::Stored(_) => Err(wire::malformed("it is an answer without a body")),
    });
    let answer =
        answer.and_then(|Answer(decisions)| match decisions.len() == report.entries.len() {
            true => Ok(decisions),
            false => Err(wire::malformed("it answers another report")),
        });
    answer.map_or_else(
        |error| {
            tracing::warn!(target: "pipeln", job = queue.job, %error, "cannot read a pipeline's answer");
            Outcome::Unanswered
        },
        Outcome::Decisions,
    )
}
