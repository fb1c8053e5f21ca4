//! What every admin request goes through on its connection's thread: who is calling, its share of
//! memory, its body, and its turn. Only then does its work go to one of two lanes.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response};
use http_body_util::Either;
use hyper::body::Incoming;
use tokio::task::JoinError;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::access::caller::{Entrance, Reception};
use super::change::transaction::unconfirmed;
use super::console;
use super::http::body::{Charge, read};
use super::http::call::{Call, Details, is_write, trimmed_path};
use super::routes::Routes;
use super::routes::backup::{Download, Streamed};
use super::state::Admin;
use crate::budgets::Budgets;
use crate::error::{ApiError, ApiResult, Code};
use crate::error_page::{self, doc_url};
use crate::policy::body::too_late;
use crate::policy::client_address;
use crate::server::{Handler, Peer, Pieces, Site, Tab, charged, leave_unread, requested_host};
use crate::shares::{Budget, State, Task, Turns, unless_cut};
use crate::telemetry::{Metrics, REQUEST_ID, request_id};

/// Each lane has one thread, so more would only wait for the store side by side.
const AT_ONCE: usize = 4;
const LONGEST_QUEUE: Duration = Duration::from_secs(20);
const ERASURE_PATIENCE: Duration = Duration::from_secs(10);
/// A request that takes access away has nothing to say in its body.
const REVOCATION_BODY: usize = 16 << 10;

#[derive(Clone)]
pub struct Api(Arc<Inner>);

struct Inner {
    reception: Reception,
    routes: Routes,
    revocations: Desk,
    others: Desk,
    metrics: Arc<Metrics>,
}

/// A lane, and the way into it.
struct Desk {
    admin: Arc<Admin>,
    budget: Arc<Budget>,
    turns: Arc<Turns>,
    longest_body: usize,
}

/// A request, and how it came.
struct Visit<'a> {
    peer: IpAddr,
    entrance: Entrance,
    tab: &'a Tab,
    id: &'a str,
    charge: &'a Charge,
}

impl Handler for Api {
    type Body = Either<Pieces, Streamed>;

    async fn handle(
        &self,
        request: Request<Incoming>,
        peer: &Peer,
        tab: &Arc<Tab>,
    ) -> Response<Self::Body> {
        let mut response = Box::pin(self.answer(request, peer, tab, Entrance::Admin)).await;
        let download = Download::take_from(&mut response);
        response.map(|body| download.map_or(Either::Left(Pieces(body)), Either::Right))
    }
}

impl Api {
    pub fn new(
        reception: Reception,
        revocations: Arc<Admin>,
        others: Arc<Admin>,
        budgets: &Budgets,
        metrics: Arc<Metrics>,
    ) -> Self {
        let desk = |admin, budget: &Arc<Budget>, longest_body| Desk {
            admin,
            budget: budget.clone(),
            turns: Turns::new(AT_ONCE),
            longest_body,
        };
        Self(Arc::new(Inner {
            reception,
            routes: Routes::new(),
            revocations: desk(revocations, &budgets.revocations, REVOCATION_BODY),
            others: desk(others, &budgets.admin, usize::MAX),
            metrics,
        }))
    }

    pub async fn answer(
        &self,
        request: Request<Incoming>,
        peer: &Peer,
        tab: &Tab,
        entrance: Entrance,
    ) -> Response<Bytes> {
        let (id, charge) = (request_id(), Charge::default());
        let id_text = id.to_str().unwrap_or("");
        let visit = Visit { peer: peer.address, entrance, tab, id: id_text, charge: &charge };
        let (head, body) = request.into_parts();
        let mut body = Some(body);
        let result = unless_cut(pin!(self.serve(&head, &mut body, visit))).await;
        let claim = charge.take();

        let outcome = result.as_ref().map_or_else(|error| error.code().name(), |_| "ok");
        self.0.metrics.admin_requests_total.with_label_values(&[outcome]).inc();
        let mut response = match result {
            Ok(response) => response.map(|body| charged(body, claim)),
            Err(error) => {
                let config = self.0.others.admin.config();
                let host = requested_host(&head).ok().flatten();
                let site = Site::of(&head, host, peer.is_tls, config.trusts(peer.address));
                error.into_response(&doc_url(&config, || site.origin()), id_text)
            }
        };
        let headers = response.headers_mut();
        leave_unread(body, &head, headers);
        headers.insert(REQUEST_ID, id.clone());
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }

    async fn serve(
        &self,
        head: &Parts,
        body: &mut Option<Incoming>,
        visit: Visit<'_>,
    ) -> ApiResult<Response<Bytes>> {
        let Inner { reception, routes, revocations, others, .. } = &*self.0;
        let (path, is_write) = (trimmed_path(head), is_write(head));
        if visit.entrance == Entrance::Admin
            && head.method.is_safe()
            && let Some(page) = console::page(path, &routes.openapi)
        {
            return Ok(page);
        }
        let config = others.admin.config();
        if let Some(page) = error_page::answer(&config, head) {
            return Ok(page);
        }
        let forwarded_for = head.headers.get_all("x-forwarded-for").iter();
        let client = client_address(visit.peer, forwarded_for, &config.trusted_proxies);
        let caller = reception.identify(&head.headers, client, visit.entrance).await?;
        visit.tab.belongs_to(caller.party());
        caller.authorize(path, is_write)?;

        let desk = if takes_access_away(&head.method, path) { revocations } else { others };
        visit.charge.open(&desk.budget, caller.party())?;
        let wait = async {
            let read = read(body, config.limits.admin_body.min(desk.longest_body), visit.charge);
            let body = timeout(config.timeouts.body, read).await.map_err(|_| too_late())??;
            let turn = timeout(LONGEST_QUEUE, desk.turns.take(caller.party().id())).await;
            ApiResult::Ok((body, turn.map_err(|_| queued_too_long())?))
        };
        let (body, turn) = tokio::select! {
            biased;
            waited = wait => waited?,
            death = caller.death(&desk.admin.cache) => return Err(death),
        };
        // A change checks its caller again as it commits.
        reception.check_again(&caller, is_write).await?;

        let details =
            Details::new(desk.admin.clone(), caller, visit.id, head, visit.charge.clone());
        let (api, head) = (self.clone(), head.clone());
        let work = async move {
            let _turn = turn;
            api.0.routes.run(details, head, body).await
        };
        if !is_write {
            let work = AbortOnDropHandle::new(desk.admin.runtime.spawn(work));
            return work.await.map_err(interrupted)??.0;
        }
        // Neither a client that hangs up nor a lack of room can stop a change halfway, or lose its answer.
        visit.charge.bind(None)?;
        Task::current().inspect(|task| task.set_state(State::Precious));
        let (response, call) = desk.admin.runtime.spawn(work).await.map_err(interrupted)??;
        visit.charge.keep(response.as_ref().map_or(0, |response| response.body().len()));
        visit.charge.bind(Task::current())?;
        self.finish(call).await.and(response)
    }

    /// What follows a change holds no turn, since a dead replica makes it last a whole lease.
    async fn finish(&self, call: Call) -> ApiResult<()> {
        let (admin, receipts) = (call.admin.clone(), std::mem::take(&mut *call.receipts.lock()));
        let erasure = call.erasure.lock().take();
        drop(call);
        // It goes on although the client hangs up.
        let others = &self.0.others.admin;
        let erased = erasure.map(|erasure| others.runtime.spawn(others.clone().erase(erasure)));
        if !receipts.is_empty() {
            let store = admin.store.clone();
            let wait = async move {
                try_join_all(receipts.iter().map(|receipt| store.await_fleet(receipt))).await
            };
            let wait = AbortOnDropHandle::new(admin.runtime.spawn(wait));
            wait.await.map_err(interrupted)?.map_err(unconfirmed)?;
        }
        // The tenant's keys are dead already, so neither a slow nor a failed erasure holds back the answer.
        if let Some(erased) = erased {
            let _ = timeout(ERASURE_PATIENCE, erased).await;
        }
        Ok(())
    }
}

/// Revoking, purging, expiring or suspending a key, finding a leaked one, or suspending or deleting
/// a tenant.
fn takes_access_away(method: &Method, path: &str) -> bool {
    let mut segments = path.split('/').skip(1);
    match [(); 5].map(|()| segments.next()) {
        [Some("v1"), Some("keys"), Some(_), None, _]
        | [Some("operator"), Some("tenants"), Some(_), None, _] => method == Method::DELETE,
        [Some("v1"), Some("keys"), Some(_), Some("expire" | "suspend"), None]
        | [Some("operator"), Some("tenants"), Some(_), Some("suspend"), None]
        | [Some("operator"), Some("keys"), Some("find"), None, _] => method == Method::POST,
        _ => false,
    }
}

fn queued_too_long() -> ApiError {
    Code::Overloaded.because("Too many of this tenant's admin requests are in progress. Try again.")
}

fn interrupted(_: JoinError) -> ApiError {
    Code::Overloaded.because("The request was interrupted.")
}
