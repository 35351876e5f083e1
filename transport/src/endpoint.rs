//! A peer's address.

use std::fmt;
use std::str::FromStr;

use url::{Host, Url};

/// A `ws://` or `wss://` URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint(Url);

impl Endpoint {
    /// Whether it names this machine.
    pub fn is_loopback(&self) -> bool {
        match self.0.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
            Some(Host::Domain(name)) => name == "localhost",
            None => false,
        }
    }

    /// Whether it uses TLS.
    pub fn is_encrypted(&self) -> bool {
        self.0.scheme() == "wss"
    }

    /// Whether both name one host.
    pub fn shares_host_with(&self, other: &Self) -> bool {
        self.host() == other.host() || (self.is_loopback() && other.is_loopback())
    }

    /// The name or address, without an IPv6 address's brackets.
    pub(crate) fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default().trim_matches(['[', ']', '.'])
    }

    pub(crate) fn port(&self) -> u16 {
        self.0.port_or_known_default().unwrap_or_default()
    }

    pub(crate) fn as_str(&self) -> &str {
        self.0.as_str()
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match Url::parse(text) {
            Ok(url) if !url.username().is_empty() || url.password().is_some() => {
                Err("a URL may not hold a user name or password".into())
            }
            Ok(url) if matches!(url.scheme(), "ws" | "wss") => Ok(Self(url)),
            _ => Err("expected a URL such as ws://127.0.0.1:7000 or wss://llm.example.org".into()),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.as_str();
        f.write_str(text.strip_suffix('/').filter(|_| self.0.path() == "/").unwrap_or(text))
    }
}
