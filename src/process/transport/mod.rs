//! What a parent and its worker say to each other.
//!
//! They take turns. The one whose turn it is fills the mailbox, and passes the turn with one byte
//! on the channel. So a batch costs two system calls each, and neither can block the other.

mod frame;
mod mailbox;
mod notice;
mod protocol;

pub(super) use frame::{
    Corrupt, Frame, codec_error, decode_result, failure, put, put_encoded, tag, take,
};
pub(super) use mailbox::{Mailbox, Tickets};
pub(super) use notice::{Event, FieldValue, Notice, NoticeReader, Notifier, Origin};
pub(super) use protocol::{Hello, Loan, Loans, Place, Settings, reply, request};

/// Frees a buffer that one huge item has blown up.
pub(super) fn release_excess(buffer: &mut Vec<u8>) {
    if buffer.capacity() > 16 << 20 {
        *buffer = Vec::new();
    }
}
