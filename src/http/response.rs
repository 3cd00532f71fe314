//! A reply's body, which is made inside the request's session.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::reply::{BodyError, cut_off};
use crate::uga::Pace;

pin_project_lite::pin_project! {
    /// The body of a reply that has come through a [`MemoryLayer`](super::MemoryLayer).
    ///
    /// Each poll of the handler's body runs inside the session, which stays open until that body ends. If the session
    /// may not go on, the body ends in an error.
    pub struct ResponseBody<B> {
        // `None` in the layer's own replies, and after an error.
        #[pin]
        inner: Option<B>,
        // It stands after the body, so that what that holds is freed before the session closes.
        pace: Option<Pace>,
        // The text of the layer's own reply.
        text: Bytes,
        // Whether the next poll is the first, of a body whose length is known. Such a body is usually complete already.
        is_at_hand: bool,
    }
}

impl<B> ResponseBody<B> {
    pub(super) fn fixed(text: Bytes) -> Self {
        Self { inner: None, pace: None, text, is_at_hand: false }
    }
}

impl<B: Body> ResponseBody<B> {
    #[inline]
    pub(super) fn new(inner: B, pace: Option<Pace>) -> Self {
        let is_at_hand = inner.size_hint().exact().is_some();
        Self { pace: pace.filter(|_| !inner.is_end_stream()), inner: Some(inner), text: Bytes::new(), is_at_hand }
    }
}

/// An empty body.
impl<B> Default for ResponseBody<B> {
    fn default() -> Self {
        Self::fixed(Bytes::new())
    }
}

impl<B: Body<Data = Bytes, Error: Into<BodyError>>> Body for ResponseBody<B> {
    type Data = Bytes;
    type Error = BodyError;

    #[inline]
    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let (mut this, waker) = (self.project(), context.waker());
        let Some(mut inner) = this.inner.as_mut().as_pin_mut() else {
            return Poll::Ready(
                Some(std::mem::take(this.text)).filter(|text| !text.is_empty()).map(Frame::data).map(Ok),
            );
        };
        let mut next = || inner.as_mut().poll_frame(context).map_err(Into::into);
        let Some(pace) = this.pace else { return next() };
        let frame = match std::mem::take(this.is_at_hand) {
            true => ready!(pace.poll_at_once(waker, next)),
            false => ready!(pace.poll(waker, next)).and_then(|frame| pace.session.check().map(|()| frame)),
        };
        if !matches!(frame, Ok(Some(Ok(_)))) || inner.is_end_stream() {
            pace.session.enter(|| this.inner.set(None));
            *this.pace = None;
        }
        Poll::Ready(frame.unwrap_or_else(|error| Some(Err(cut_off(error)))))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.as_ref().map_or(self.text.is_empty(), B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.as_ref().map_or(SizeHint::with_exact(self.text.len() as u64), B::size_hint)
    }
}

impl<B> fmt::Debug for ResponseBody<B> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
