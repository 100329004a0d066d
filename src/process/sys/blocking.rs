//! Waiting on a poller for nothing but its waker.

use std::task::{Context, Poll};

use super::system::Poller;

impl Poller {
    pub(crate) fn park(&self) {
        self.wait([None; 3], None);
    }

    pub(crate) fn block_on<R>(&self, mut poll: impl FnMut(&mut Context<'_>) -> Poll<R>) -> R {
        loop {
            if let Poll::Ready(value) = poll(&mut Context::from_waker(self.waker())) {
                return value;
            }
            self.park();
        }
    }
}
