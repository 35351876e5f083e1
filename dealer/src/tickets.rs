//! Agents' seeds, each held until a provider brings its ticket.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use party_core::wire::Ticket;
use party_core::{Error, ErrorKind, Party, Result, Seed, lock};
use permllm_transport::{Seat, Seats};

const LIFETIME: Duration = Duration::from_secs(120);
const MOST: usize = 4096;
const MOST_FROM_ONE_ADDRESS: usize = 256;

pub(crate) struct Tickets {
    seats: Seats<IpAddr>,
    deposits: Mutex<HashMap<Ticket, Deposit>>,
}

struct Deposit {
    /// Boxed, so that a growing table leaves no copies behind.
    seed: Box<Seed>,
    made: Instant,
    _seat: Seat<IpAddr>,
}

impl Tickets {
    /// An empty book, with a thread that wipes the seeds of expired tickets.
    pub fn start() -> io::Result<Arc<Self>> {
        let seats = Seats::new(MOST, MOST_FROM_ONE_ADDRESS);
        let tickets = Arc::new(Self { seats, deposits: Mutex::default() });
        let weak = Arc::downgrade(&tickets);
        std::thread::Builder::new().name("expire tickets".into()).spawn(move || {
            while let Some(tickets) = weak.upgrade() {
                lock(&tickets.deposits).retain(|_, deposit| deposit.made.elapsed() < LIFETIME);
                drop(tickets);
                std::thread::sleep(LIFETIME / 24);
            }
        })?;
        Ok(tickets)
    }

    pub fn issue(&self, seed: Seed, from: IpAddr) -> Result<Ticket> {
        let full = |most| format!("{most} tickets are waiting to be redeemed");
        let seat = self.seats.take(from);
        let _seat = seat.map_err(|most| Error::new(Party::Dealer, ErrorKind::Busy, full(most)))?;
        let ticket = Ticket(*Seed::fresh(Party::Dealer)?.expose());
        let deposit = Deposit { seed: Box::new(seed), made: Instant::now(), _seat };
        lock(&self.deposits).insert(ticket, deposit);
        Ok(ticket)
    }

    /// The seed behind a ticket, once. A second session on it would use every mask again.
    pub fn redeem(&self, ticket: Ticket) -> Result<Seed> {
        match lock(&self.deposits).remove(&ticket) {
            Some(deposit) if deposit.made.elapsed() < LIFETIME => Ok(Seed::clone(&deposit.seed)),
            _ => Err(Error::new(
                Party::Dealer,
                ErrorKind::Refused,
                "the ticket is unknown, used or expired; do agent and provider name the same dealer?",
            )),
        }
    }

    pub fn len(&self) -> usize {
        self.seats.taken()
    }
}
