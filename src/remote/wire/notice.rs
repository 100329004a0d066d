//! What is published to every worker of a job. A notice may be lost.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use super::message::{VERSION, id_of, inline};

/// A worker of the first release takes any notice with the usual magic for the end of a run.
const WITHDRAWN: [u8; 2] = *b"pw";
const FINISHING: [u8; 2] = *b"pf";

#[derive(Debug, PartialEq)]
pub(crate) enum Notice {
    /// A worker has joined, and has set this lease for all.
    Lease(Duration),
    RunEnded(u64),
    /// A run wants no more items started, and wants to hear at once of those that are running.
    Finishing(u64),
    /// Nobody wants the results of these items of a run.
    Withdrawn(u64, Vec<u64>),
}

impl Notice {
    pub(crate) fn write(&self) -> Bytes {
        match self {
            Self::Lease(lease) => inline(0, &lease.as_nanos().to_be_bytes()),
            Self::RunEnded(run) => inline(*run, &[]),
            Self::Finishing(run) => {
                [&FINISHING[..], &VERSION.to_be_bytes(), &run.to_be_bytes()].concat().into()
            }
            Self::Withdrawn(run, ids) => {
                let mut message = [WITHDRAWN, VERSION.to_be_bytes()].concat();
                [run].into_iter().chain(ids).for_each(|number| message.put_u64(*number));
                message.into()
            }
        }
    }

    pub(crate) fn read(message: &[u8]) -> Option<Self> {
        if let Some(rest) = message.strip_prefix(&WITHDRAWN) {
            let mut rest = rest.strip_prefix(&VERSION.to_be_bytes())?;
            let mut numbers = std::iter::from_fn(|| rest.try_get_u64().ok());
            return Some(Self::Withdrawn(numbers.next()?, numbers.collect()));
        }
        if let Some(rest) = message.strip_prefix(&FINISHING) {
            return rest
                .strip_prefix(&VERSION.to_be_bytes())?
                .try_get_u64()
                .ok()
                .map(Self::Finishing);
        }
        match id_of(message)? {
            0 => {
                let nanos = u128::from_be_bytes(*message.last_chunk()?);
                Some(Self::Lease(Duration::from_nanos(nanos.try_into().ok()?)))
            }
            run => Some(Self::RunEnded(run)),
        }
    }
}
