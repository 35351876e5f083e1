//! The parts that need no socket. `e2e/` tests the links themselves, between real processes.

use std::time::Duration;

use crate::{Endpoint, Network, Seats};

fn endpoint(text: &str) -> Endpoint {
    text.parse().unwrap()
}

#[test]
fn only_this_machines_own_names_are_loopback() {
    for host in ["127.0.0.1", "127.8.9.1", "[::1]", "[::ffff:127.0.0.1]", "LOCALHOST"] {
        assert!(endpoint(&format!("ws://{host}:7000")).is_loopback(), "{host}");
    }
    for host in ["localhost.example.org", "127.0.0.1.example.org", "0.0.0.0", "192.0.2.1", "[::]"] {
        assert!(!endpoint(&format!("ws://{host}:7000")).is_loopback(), "{host}");
    }
}

#[test]
fn a_shared_host_is_seen_through_ports_and_spellings() {
    let share = |a, b| endpoint(a).shares_host_with(&endpoint(b));
    assert!(share("wss://example.org", "wss://EXAMPLE.org.:7002/dealer"));
    assert!(share("ws://localhost:1", "ws://[::1]:2"));
    assert!(!share("wss://a.example.org", "wss://b.example.org"));
}

#[test]
fn an_endpoint_is_a_websocket_url_without_credentials() {
    for text in ["", "127.0.0.1:7000", "https://example.org", "wss://user:word@example.org"] {
        assert!(text.parse::<Endpoint>().is_err(), "{text}");
    }
    assert_eq!(endpoint("wss://example.org").port(), 443);
}

#[test]
fn a_network_is_a_round_trip_and_a_bandwidth() {
    let network: Network = "20ms/100Mbps".parse().unwrap();
    // Twelve half trips, and a million bytes.
    assert_eq!(network.time(12, 1_000_000), Duration::from_millis(120 + 80));
    assert_eq!("0.02s/0.1gbps".parse(), Ok(network));
    assert_eq!(network.to_string(), "20ms/100Mbps");
    for text in ["", "10ms", "10/1Gbps", "-1ms/1Gbps", "10ms/0Gbps", "10ms/1GB", "1Gbps/10ms"] {
        assert!(text.parse::<Network>().is_err(), "{text}");
    }
}

#[test]
fn seats_are_limited_in_all_and_for_each_holder_until_one_is_left() {
    let seats = Seats::new(3, 2);
    let mut held = vec![seats.take('a').unwrap(), seats.take('a').unwrap()];
    assert_eq!(seats.take('a').err(), Some(2));
    held.push(seats.take('b').unwrap());
    assert_eq!(seats.take('c').err(), Some(3));
    held.swap_remove(0);
    assert_eq!(seats.taken(), 2);
    assert!(seats.take('a').is_ok());
}
