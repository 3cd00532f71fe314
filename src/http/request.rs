//! A request's body, whose frames are charged to its session.

use std::fmt;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};

use super::reply::{BodyError, cut_off};
use crate::heap::outside;
use crate::uga::Session;
use crate::units::KIB;

/// A frame is passed on in pieces of at most this size, and of at most [`PIECE_PART`] of the limit. So a handler that
/// holds one piece at a time is not stopped for the size of the frames.
const PIECE_MAX: usize = 256 * KIB;
const PIECE_PART: usize = 8;

pin_project_lite::pin_project! {
    /// The body of a request that has come through a [`MemoryLayer`](super::MemoryLayer).
    ///
    /// The server has read each frame outside the session, into a buffer that frames share. This copies it into the
    /// session, which is then charged for as long as the handler holds it. Once the session may not go on, the body ends
    /// in an error, whose source is the session's.
    pub struct RequestBody<B> {
        #[pin]
        inner: B,
        // `None` if an outer layer does the charging, or the body is empty.
        session: Option<Session>,
        // What is left of the last frame.
        rest: Bytes,
    }
}

impl<B: Body> RequestBody<B> {
    #[inline]
    pub(super) fn new(inner: B, session: Option<&Session>) -> Self {
        Self { session: session.filter(|_| !inner.is_end_stream()).cloned(), inner, rest: Bytes::new() }
    }
}

fn check(session: &Session) -> Result<(), BodyError> {
    session.check().map_err(|error| {
        session.ticket().inspect(|ticket| ticket.is_cut_off.store(true, Relaxed));
        cut_off(error)
    })
}

impl<B: Body<Error: Into<BodyError>>> Body for RequestBody<B> {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let this = self.project();
        let next = || {
            let frame = ready!(this.inner.poll_frame(context)).map(|frame| frame.map_err(Into::into));
            Poll::Ready(frame.map(|frame| Ok(frame?.map_data(|mut data| data.copy_to_bytes(data.remaining())))))
        };
        let Some(session) = this.session else { return next() };
        check(session)?;
        if this.rest.is_empty() {
            match ready!(outside(next)).transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => *this.rest = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let most = session.limit().map_or(PIECE_MAX, |limit| (limit / PIECE_PART).clamp(1, PIECE_MAX));
        let piece = session.enter(|| Bytes::copy_from_slice(&this.rest[..most.min(this.rest.len())]));
        this.rest.advance(piece.len());
        if this.rest.is_empty() {
            // The server can use its buffer again only when nothing points into it.
            *this.rest = Bytes::new();
        }
        Poll::Ready(Some(check(session).map(|()| Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let (inner, rest, mut hint) = (self.inner.size_hint(), self.rest.len() as u64, SizeHint::new());
        hint.set_lower(inner.lower().saturating_add(rest));
        inner.upper().inspect(|upper| hint.set_upper(upper.saturating_add(rest)));
        hint
    }
}

impl<B> fmt::Debug for RequestBody<B> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("RequestBody").finish_non_exhaustive()
    }
}
