//! The ops listener: health, readiness, metrics, and the keys that assertions are signed with.

use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;

use crate::config::Live;
use crate::keys::Time;
use crate::proxy::{Gate, Shared};
use crate::server::{Handler, Peer, Tab};

pub struct Ops {
    pub shared: Arc<Shared>,
    pub gates: Vec<Arc<Gate>>,
    pub config: Live,
}

impl Handler for Ops {
    type Body = Full<Bytes>;

    async fn handle(
        &self,
        request: Request<Incoming>,
        _: &Peer,
        _: &Arc<Tab>,
    ) -> Response<Self::Body> {
        let mut kind = "text/plain; version=0.0.4; charset=utf-8";
        let (status, text) = match request.uri().path() {
            "/.well-known/jwks.json" => match &self.config.load().signer {
                Some(signer) => {
                    kind = "application/json";
                    (StatusCode::OK, signer.jwks(Time::now()).to_string())
                }
                None => {
                    (StatusCode::NOT_FOUND, "there is no [assertion] in the configuration\n".into())
                }
            },
            // Never the store's state: restarting a pod does not bring Redis back.
            "/healthz" => (StatusCode::OK, "ok\n".into()),
            "/readyz" => {
                let (status, text) = self.shared.readiness();
                (status, text.into())
            }
            "/metrics" => (StatusCode::OK, self.scrape()),
            _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
        };
        let mut response = Response::new(Full::from(text));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        response
    }
}

impl Ops {
    fn scrape(&self) -> String {
        let Shared { cache, budgets, metrics, .. } = &*self.shared;
        self.gates.iter().for_each(|gate| gate.report());
        cache.report();
        budgets.report();
        metrics.render()
    }
}
