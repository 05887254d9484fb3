//! The status over HTTP: the page, the metrics, and routes for health, readiness and writes.
//!
//! It has no authentication, so it tells only what status does, which holds no key or record.

use std::convert::Infallible;

use anyhow::Result;
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use kreplica_dump::Timestamp;
use tokio::net::TcpListener;

use super::monitor::Monitor;
use super::realm::Scope;
use super::{metrics, page};
use crate::access::gate::{self, Gate};
use crate::tasks::Tasks;

pub(crate) async fn serve(listener: TcpListener, gate: Gate, monitor: Monitor, tasks: Tasks) {
    loop {
        let (socket, _, stranger) = gate.accept(&listener).await;
        let monitor = monitor.clone();
        let service = hyper::service::service_fn(move |request: hyper::Request<_>| {
            let monitor = monitor.clone();
            let path = request.uri().path().to_owned();
            let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
            async move {
                let answer = tokio::task::spawn_blocking(move || {
                    if is_read {
                        route(&monitor, &path)
                    } else {
                        plain(StatusCode::METHOD_NOT_ALLOWED, String::new())
                    }
                });
                let crashed = |_| plain(StatusCode::INTERNAL_SERVER_ERROR, String::new());
                let mut response = answer.await.unwrap_or_else(crashed);
                response.headers_mut().extend([
                    (header::ALLOW, HeaderValue::from_static("GET, HEAD")),
                    (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
                    (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
                ]);
                Ok::<_, Infallible>(response)
            }
        });
        tasks.spawn(async move {
            // No client authenticates, so the gate's limits hold throughout. A failed connection
            // affects only its own client, and is not reported.
            let _stranger = stranger;
            let _ = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(gate::MAX_BYTES)
                .serve_connection(TokioIo::new(socket), service)
                .await;
        });
    }
}

fn route(monitor: &Monitor, path: &str) -> Response<String> {
    let answer = match path {
        "/" => {
            return overview(monitor).unwrap_or_else(|error| {
                // The cause could name a principal.
                tracing::warn!("cannot make the web page: {error:#}");
                let advice = "cannot read the status; run `kreplica status` on this host\n";
                plain(StatusCode::SERVICE_UNAVAILABLE, advice.into())
            });
        }
        "/metrics" => monitor.status().map(|status| Ok(metrics::render(&status))),
        "/health" | "/healthz" => monitor.status().map(|status| {
            if status.healthy { Ok("healthy\n".into()) } else { Err(status.problems.join("\n")) }
        }),
        "/ready" | "/readyz" => monitor.obstacle_to_logins().map(|obstacle| {
            obstacle.map_or(Ok("ready\n".into()), |finding| Err(finding.to_string()))
        }),
        "/writable" => monitor
            .obstacle_to_writes()
            .map(|obstacle| obstacle.map_or(Ok("writable\n".into()), Err)),
        _ => {
            let routes = "GET /, /metrics, /healthz, /readyz or /writable\n";
            return plain(StatusCode::NOT_FOUND, routes.into());
        }
    };
    match answer.unwrap_or_else(|error| Err(format!("{error:#}"))) {
        Ok(text) => plain(StatusCode::OK, text),
        Err(cause) => plain(StatusCode::SERVICE_UNAVAILABLE, cause + "\n"),
    }
}

fn overview(monitor: &Monitor) -> Result<Response<String>> {
    let page = page::render(&monitor.overview(Scope::All)?, Timestamp::now());
    Ok(Response::builder()
        .header(header::CONTENT_TYPE, "text/html; charset=utf-8")
        .header(header::CONTENT_SECURITY_POLICY, page::POLICY.as_str())
        .body(page)?)
}

fn plain(code: StatusCode, text: String) -> Response<String> {
    let mut response = Response::new(text);
    *response.status_mut() = code;
    let kind = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, kind);
    response
}
