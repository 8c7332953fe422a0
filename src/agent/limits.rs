//! Forwards the filter's global rate limit checks to the operator, with the pod's certificate.

use std::sync::Arc;
use std::time::Duration;

use bowline_filter::global::{LoanAnswer, PATH, TIMEOUT_MS};
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;

use super::identity::Identity;
use crate::protocol::Connection;
use crate::protocol::MAX_LIMIT_QUESTION_BYTES;
use crate::util::net::{self, Body};
use crate::util::reconnecting::Reconnecting;

/// This is shorter than the filter's timeout, so that the filter still gets a response.
const DEADLINE: Duration = Duration::from_millis(TIMEOUT_MS * 4 / 5);

/// Rate limit checks have their own connection, so that none waits behind a large xDS push.
#[derive(Clone)]
pub struct Limits {
    connection: Arc<Reconnecting<Connection>>,
}

impl Limits {
    pub fn new(identity: Arc<Identity>) -> Self {
        let connect = move || {
            let identity = identity.clone();
            async move { identity.connect().await }
        };
        let connection = Reconnecting::new("the rate limit service", DEADLINE, connect);

        Self {
            connection: Arc::new(connection),
        }
    }

    /// Responds with the operator's answer, or with `null` if there is none.
    pub async fn serve(self, request: Request<Incoming>) -> Response<Body> {
        // The call runs in a task, so that it is not cancelled when the filter gives up. Each
        // cancellation resets an HTTP/2 stream, and the operator treats many resets as an attack.
        let call = tokio::spawn(self.ask_operator(request));
        let answer = call.await.unwrap_or(None);
        net::respond_json(StatusCode::OK, &answer)
    }

    async fn ask_operator(self, request: Request<Incoming>) -> LoanAnswer {
        let question = net::read(request.into_body(), MAX_LIMIT_QUESTION_BYTES)
            .await
            .ok()?;
        self.connection
            .call(|connection| connection.post::<LoanAnswer>(PATH, question.clone()))
            .await
            .ok()?
    }
}
