//! Keeps other web pages, and other users of this machine, away from the agent.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;
use url::form_urlencoded;

use crate::Error;

/// Sent with every response. The policy lets the page load its own files and reach its own
/// websocket, and nothing else: even markup that slipped through could carry no prompt away.
const HEADERS: [(&str, &str); 8] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; style-src 'self'; \
         img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'",
    ),
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "no-referrer"),
    ("x-content-type-options", "nosniff"),
    ("x-dns-prefetch-control", "off"),
    ("x-frame-options", "DENY"),
];

/// The names that requests may be addressed to: loopback ones, which DNS cannot rebind.
#[derive(Clone, Copy)]
pub struct Hosts {
    /// `None` allows any port.
    pub port: Option<u16>,
}

impl Hosts {
    fn check(self, headers: &HeaderMap) -> Result<(), &'static str> {
        let host = only(headers, header::HOST).filter(|host| self.allows(host));
        let host = host.ok_or("the agent answers only at its own loopback address\n")?;
        // Programs send no origin. A browser sends one with every websocket.
        if !headers.contains_key(header::ORIGIN) {
            return Ok(());
        }
        match only(headers, header::ORIGIN).and_then(|origin| origin.strip_prefix("http://")) {
            Some(origin) if origin.eq_ignore_ascii_case(host) => Ok(()),
            _ => Err("the agent answers only its own page\n"),
        }
    }

    fn allows(self, host: &str) -> bool {
        let Ok(authority) = host.parse::<Authority>() else { return false };
        let name = authority.host();
        let address = name.trim_matches(['[', ']']).parse::<IpAddr>();
        (name.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback()))
            && !host.contains('@')
            && self.port.is_none_or(|port| authority.port_u16().unwrap_or(80) == port)
    }
}

/// The secret that admits the user.
#[derive(Clone)]
pub struct Token(Arc<str>);

impl Token {
    pub fn new(text: String) -> Result<Self, Error> {
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::Token);
        }
        Ok(Self(text.into()))
    }

    pub fn random() -> Result<Self, Error> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).map_err(|e| Error::Io(io::Error::other(e.to_string())))?;
        Self::new(hex::encode(bytes))
    }

    /// The token as the query of a URL.
    pub fn query(&self) -> String {
        form_urlencoded::Serializer::new(String::new()).append_pair("token", &self.0).finish()
    }

    fn is(&self, offered: &str) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }
}

/// Refuses a foreign `Host` or `Origin`, and adds the protective headers.
pub async fn same_origin(State(hosts): State<Hosts>, request: Request, next: Next) -> Response {
    let mut response = match hosts.check(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(reason) => (StatusCode::FORBIDDEN, reason).into_response(),
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Demands the token in the query, since a browser's websocket can set no header. A cookie would
/// not do: browsers send it to every port of the host.
pub async fn query_token(State(token): State<Token>, request: Request, next: Next) -> Response {
    let query = request.uri().query().unwrap_or_default().as_bytes();
    let offered = form_urlencoded::parse(query).find(|(name, _)| name == "token");
    if offered.is_some_and(|(_, offered)| token.is(&offered)) {
        return next.run(request).await;
    }
    (StatusCode::UNAUTHORIZED, "open the link that the agent printed\n").into_response()
}

/// Demands the token as a bearer key.
pub async fn bearer_token(State(token): State<Token>, request: Request, next: Next) -> Response {
    let offered = only(request.headers(), header::AUTHORIZATION).and_then(|x| x.split_once(' '));
    if offered
        .is_some_and(|(kind, key)| kind.eq_ignore_ascii_case("bearer") && token.is(key.trim()))
    {
        return next.run(request).await;
    }
    permllm_api::unauthorised()
}

/// A header's value, if it is text and comes exactly once.
fn only(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    let mut values = headers.get_all(name).into_iter();
    values.next().filter(|_| values.next().is_none())?.to_str().ok()
}
