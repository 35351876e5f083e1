//! A simulated link: a relay on loopback that holds bytes back as a slower network would.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::str::FromStr;
use std::sync::mpsc;
use std::thread::{Builder, sleep};
use std::time::{Duration, Instant};

/// Bytes move in lots of about this much time on the wire.
const GRAIN: Duration = Duration::from_micros(500);
/// The sender is held up once this much time's worth of bytes is queued.
const QUEUE: Duration = Duration::from_millis(10);

const TIMES: [(&str, f64); 3] = [("s", 1.0), ("ms", 1e-3), ("us", 1e-6)];
const RATES: [(&str, f64); 4] = [("Gbps", 1e9), ("Mbps", 1e6), ("kbps", 1e3), ("bps", 1.0)];

/// A link's round-trip time and bandwidth, written like `10ms/1Gbps`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Network {
    /// The time there and back for a small message.
    pub round_trip: Duration,
    /// The bandwidth in each direction.
    pub bits_per_second: f64,
}

impl Network {
    /// The least time that so many flights, of so many bytes together, can take.
    pub fn time(self, flights: u64, bytes: u64) -> Duration {
        let transfer = Duration::from_secs_f64(8.0 * bytes as f64 / self.bits_per_second);
        self.round_trip.mul_f64(flights as f64 / 2.0) + transfer
    }

    /// A non-blocking stream that leads to `far` through this link.
    ///
    /// It uses threads, since an async timer's millisecond is too coarse.
    pub fn relay(self, far: TcpStream) -> io::Result<TcpStream> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let outer = TcpStream::connect(listener.local_addr()?)?;
        let (near, from) = listener.accept()?;
        if from != outer.local_addr()? {
            return Err(io::Error::other("another program connected to the simulated link"));
        }
        [&outer, &near, &far].iter().try_for_each(|stream| stream.set_nodelay(true))?;
        far.set_nonblocking(false)?;
        outer.set_nonblocking(true)?;
        self.one_way(near.try_clone()?, far.try_clone()?)?;
        self.one_way(far, near)?;
        Ok(outer)
    }

    fn one_way(self, mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
        let (wire, arrivals) = mpsc::channel::<(Instant, Vec<u8>)>();
        let lot = (GRAIN.as_secs_f64() * self.bits_per_second / 8.0).clamp(1500.0, 1e6) as usize;
        let thread = || Builder::new().name("simulated link".into());
        thread().spawn(move || {
            let (mut buffer, mut free) = (vec![0; lot], Instant::now());
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                free = free.max(Instant::now()) + self.time(0, length as u64);
                if wire.send((free + self.time(1, 0), buffer[..length].to_vec())).is_err() {
                    break;
                }
                sleep(free.saturating_duration_since(Instant::now() + QUEUE));
            }
        })?;
        thread().spawn(move || {
            drop(arrivals.iter().try_for_each(|(due, bytes)| {
                sleep(due.saturating_duration_since(Instant::now()));
                to.write_all(&bytes)
            }));
            drop(to.shutdown(Shutdown::Both));
        })?;
        Ok(())
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let quantity = |text: &str, units: &[(&str, f64)]| {
            let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
            let (_, scale) =
                units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
            Some(number.trim().parse::<f64>().ok()? * scale)
        };
        let parse = || {
            let (time, rate) = text.split_once('/')?;
            let seconds = quantity(time, &TIMES).filter(|time| (0.0..=5.0).contains(time))?;
            let bits_per_second =
                quantity(rate, &RATES).filter(|rate| (1e6..=1e12).contains(rate))?;
            Some(Self { round_trip: Duration::from_secs_f64(seconds), bits_per_second })
        };
        parse().ok_or_else(|| {
            "expected a round-trip time up to 5s and a bandwidth from 1Mbps, as in 10ms/1Gbps"
                .into()
        })
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, scale) = RATES[usize::from(self.bits_per_second < 1e9)];
        let milliseconds = self.round_trip.as_nanos() as f64 / 1e6;
        write!(f, "{milliseconds}ms/{}{unit}", self.bits_per_second / scale)
    }
}
