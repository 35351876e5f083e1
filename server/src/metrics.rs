//! The provider's Prometheus metrics. They are totals, and name no user or key.

use permllm_transport::metric;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

pub(crate) struct Metrics {
    pub ready: Gauge,
    pub sessions: Gauge,
    pub sessions_opened: Counter,
    pub failures: Counter,
    pub tokens: Counter,
    pub predictions: Counter,
    pub online_bytes: Counter,
    pub offline_bytes: Counter,
    pub registry: Registry,
}

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("permllm_provider");
        let r = &mut registry;
        Self {
            ready: metric(r, "ready", "1 if the model is loaded and the dealer holds it"),
            sessions: metric(r, "sessions", "Open sessions"),
            sessions_opened: metric(r, "sessions_opened", "Sessions that got past the handshake"),
            failures: metric(r, "failures", "Sessions that were refused or ended in a fault"),
            tokens: metric(r, "tokens", "Tokens taken through the model"),
            predictions: metric(r, "predictions", "Next tokens chosen"),
            online_bytes: metric(r, "online_bytes", "Online traffic of ended sessions"),
            offline_bytes: metric(r, "offline_bytes", "Agents' offline traffic in ended sessions"),
            registry,
        }
    }
}
