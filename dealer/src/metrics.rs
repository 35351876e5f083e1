//! The dealer's Prometheus metrics. They are totals, and name no user, provider or model.

use party_core::wire::{Batch, Stockpile};
use permllm_transport::metric;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

pub(crate) struct Metrics {
    pub sessions: Gauge,
    pub sessions_opened: Counter,
    pub tickets: Gauge,
    pub stored_bytes: Gauge,
    pub uploads: Counter,
    pub refusals: Counter,
    pub bytes: Counter,
    tokens: Counter,
    predictions: Counter,
    pub registry: Registry,
}

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("permllm_dealer");
        let r = &mut registry;
        Self {
            sessions: metric(r, "sessions", "Open sessions"),
            sessions_opened: metric(r, "sessions_opened", "Tickets redeemed"),
            tickets: metric(r, "tickets", "Tickets that are waiting to be redeemed"),
            stored_bytes: metric(r, "stored_bytes", "The size of the masked models on disk"),
            uploads: metric(r, "uploads", "Masked models received"),
            refusals: metric(r, "failures", "Calls that were refused or ended in a fault"),
            bytes: metric(r, "session_bytes", "Traffic of the sessions that have ended"),
            tokens: metric(r, "token_units", "Units of token material ordered"),
            predictions: metric(r, "prediction_units", "Units of prediction material ordered"),
            registry,
        }
    }

    pub fn dealt(&self, Batch { pile, count }: Batch) {
        let units = if pile == Stockpile::Tokens { &self.tokens } else { &self.predictions };
        units.inc_by(count.into());
    }
}
