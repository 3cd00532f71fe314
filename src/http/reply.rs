//! The reply to a request that is shed or stopped.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::error::{Error, ErrorKind, with_reserve};
use crate::heap::outside;

const BUSY: &str = "The service is busy. Try again later.\n";
const TOO_LARGE: &str = "This request needs more memory than it may have.\n";
const GRPC: &str = "application/grpc";

type MakeReply = dyn Fn(&Error) -> Response<Bytes> + Send + Sync;

/// A user's function that makes the replies.
#[derive(Clone)]
pub(super) struct Replier(pub(super) Arc<MakeReply>);

/// What is needed to refuse one request.
#[derive(Clone)]
pub(super) struct Manner {
    pub(super) replier: Option<Replier>,
    is_grpc: bool,
}

impl Manner {
    #[inline]
    pub(super) fn new(replier: Option<&Replier>, headers: &HeaderMap) -> Self {
        let is_grpc = headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(GRPC.as_bytes()));
        Self { replier: replier.cloned(), is_grpc }
    }

    #[cold]
    pub(super) fn refuse(&self, error: &Error) -> Response<Bytes> {
        outside(|| with_reserve(|| self.replier.as_ref().map_or_else(|| self.usual(error), |replier| replier.0(error))))
    }

    fn usual(&self, error: &Error) -> Response<Bytes> {
        let is_own_fault = error.kind() == ErrorKind::LimitExceeded && !error.is_retryable();
        // gRPC's codes are RESOURCE_EXHAUSTED and UNAVAILABLE.
        let (status, text, code) = match is_own_fault {
            true => (StatusCode::PAYLOAD_TOO_LARGE, TOO_LARGE, "8"),
            false => (StatusCode::SERVICE_UNAVAILABLE, BUSY, "14"),
        };
        let mut reply = Response::new(Bytes::from_static(if self.is_grpc { b"" } else { text.as_bytes() }));
        *reply.status_mut() = status;
        let headers = reply.headers_mut();
        headers.insert(
            CONTENT_TYPE,
            HeaderValue::from_static(if self.is_grpc { GRPC } else { "text/plain; charset=utf-8" }),
        );
        if !is_own_fault {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if self.is_grpc {
            headers.insert("grpc-status", HeaderValue::from_static(code));
            headers.insert("grpc-message", HeaderValue::from_static(text.trim_end()));
        }
        reply
    }
}

pub(super) type BodyError = Box<dyn std::error::Error + Send + Sync>;

/// The error in which a body ends. Its own words are fixed, since a handler may pass them on to the client.
#[derive(Debug)]
struct CutOff(Error);

#[cold]
pub(super) fn cut_off(cause: Error) -> BodyError {
    crate::heap::bookkeeping(|| Box::new(CutOff(cause)))
}

impl std::fmt::Display for CutOff {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("the body was cut off, because the request may not have more memory")
    }
}

impl std::error::Error for CutOff {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}
