//! The tower layer.

use std::future::{Ready, ready};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use axum::BoxError;
use granule::{Error, ErrorKind, MIB, SessionLayer};
use tower_layer::Layer;
use tower_service::Service;

use crate::{open, tenant};

/// Answers with as many bytes as it is asked for, which it allocates in `call`.
struct Filler {
    ready: bool,
}

impl Service<usize> for Filler {
    type Response = Vec<u8>;
    type Error = &'static str;
    type Future = Ready<Result<Vec<u8>, &'static str>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        if std::mem::replace(&mut self.ready, true) { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    fn call(&mut self, len: usize) -> Self::Future {
        ready(if len == 0 { Err("nothing was asked for") } else { Ok(vec![1; len]) })
    }
}

fn ask(service: &mut impl Service<usize, Response = Vec<u8>, Error = BoxError>, len: usize) -> Result<usize, BoxError> {
    match pin!(service.call(len)).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(response) => response.map(|bytes| bytes.len()),
        Poll::Pending => panic!("the response is not ready"),
    }
}

#[test]
fn an_oversized_request_fails_alone() {
    let memory = tenant();
    let layer = SessionLayer::new(|len: &mut usize| memory.session(&format!("{len} bytes")).limit(MIB).open());
    let (mut service, context) = (layer.layer(Filler { ready: false }), &mut Context::from_waker(Waker::noop()));
    assert!(service.poll_ready(context).is_pending() && service.poll_ready(context).is_ready());

    let refusal = ask(&mut service, 2_000_000).unwrap_err().downcast::<Error>().unwrap();
    assert_eq!(refusal.shortage().unwrap().account, "session \"2000000 bytes\"");
    assert_eq!(ask(&mut service, 900_000).unwrap(), 900_000);
    assert_eq!(ask(&mut service, 0).unwrap_err().to_string(), "nothing was asked for");
    assert_eq!(memory.used(), 0);
}

#[test]
fn a_request_without_a_usable_session_does_not_reach_the_service() {
    let memory = tenant();
    let closed = open(&memory, "closed");
    closed.close();
    let mut service = SessionLayer::new(|_: &mut usize| Ok(closed.clone())).layer(Filler { ready: true });
    assert_eq!(ask(&mut service, MIB).unwrap_err().downcast::<Error>().unwrap().kind(), ErrorKind::InvalidState);
    assert!(memory.peak() < MIB);
}
