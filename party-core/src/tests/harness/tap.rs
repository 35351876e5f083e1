//! A record of the frames between the parties.

use std::sync::{Arc, Mutex};

use crate::wire::{Frame, Lane};
use crate::world::Interceptor;
use crate::{Party, lock};

/// A sender, a receiver and a lane.
pub type Route = (Party, Party, Lane);

/// Every route. The dealer never sends the agent anything.
pub mod routes {
    use super::Lane::{Offline, Online};
    use super::Party::{Agent, Dealer, Provider};
    use super::Route;

    pub const FROM_AGENT: Route = (Agent, Provider, Online);
    pub const TO_AGENT: Route = (Provider, Agent, Online);
    pub const AGENT_MATERIAL: Route = (Agent, Provider, Offline);
    pub const NOTICES: Route = (Provider, Agent, Offline);
    pub const DEALER_MATERIAL: Route = (Dealer, Provider, Offline);
    pub const BATCHES: Route = (Provider, Dealer, Offline);
    pub const ATTENTION_MATERIAL: Route = (Dealer, Provider, Online);
    pub const ORDERS: Route = (Provider, Dealer, Online);

    pub const TO_PROVIDER: [Route; 4] =
        [FROM_AGENT, AGENT_MATERIAL, DEALER_MATERIAL, ATTENTION_MATERIAL];
}

#[derive(Clone, Default)]
pub struct Tap(Arc<Mutex<Vec<(Route, Frame)>>>);

impl Tap {
    pub fn interceptor(&self) -> Option<Arc<Interceptor>> {
        let tap = self.clone();
        Some(Arc::new(move |from, to, bytes| {
            let frame = Frame::decode(bytes.clone().into(), from).unwrap();
            lock(&tap.0).push(((from, to, frame.lane()), frame));
        }))
    }

    /// The payloads of the whole flights on a route, however they were cut into frames.
    pub fn flights(&self, route: Route) -> Vec<Vec<u8>> {
        let (mut flights, mut open) = (Vec::new(), Vec::new());
        for frame in self.frames(route) {
            match frame {
                Frame::Piece { bytes, last, .. } => {
                    open.extend_from_slice(&bytes);
                    flights.extend(last.then(|| std::mem::take(&mut open)));
                }
                Frame::Stop | Frame::Farewell(_) => open.clear(),
            }
        }
        flights
    }

    pub fn frames(&self, route: Route) -> Vec<Frame> {
        let record = lock(&self.0);
        record.iter().filter(|(on, _)| *on == route).map(|(_, frame)| frame.clone()).collect()
    }

    pub fn clear(&self) {
        lock(&self.0).clear();
    }
}
