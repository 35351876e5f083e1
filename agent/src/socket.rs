//! Carries one tab's commands to the hub, and the hub's updates back.

use axum::extract::State;
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::chat::{Hub, Tab};
use crate::protocol::{LONGEST_TEXT, Update};

/// Room for the longest text even if JSON spells each of its bytes in six.
const LONGEST_FRAME: usize = 7 * LONGEST_TEXT;

const GARBLED: &str = "The agent did not understand the page. Reload it.";

pub async fn upgrade(
    State(hub): State<Hub>,
    headers: HeaderMap,
    socket: WebSocketUpgrade,
) -> Response {
    // The guard has checked any origin that was named, and our page always names one.
    if !headers.contains_key(header::ORIGIN) {
        return (StatusCode::FORBIDDEN, "the websocket needs an Origin\n").into_response();
    }
    let socket = socket.max_message_size(LONGEST_FRAME).max_frame_size(LONGEST_FRAME);
    socket.on_upgrade(|socket| async move {
        relay(socket, hub.join().await).await;
    })
}

/// Returns once either side has gone.
async fn relay(mut socket: WebSocket, mut tab: Tab) -> Option<()> {
    loop {
        tokio::select! {
            update = tab.next() => send(&mut socket, &update?).await?,
            message = socket.recv() => {
                let Message::Text(text) = message?.ok()? else { continue };
                match serde_json::from_str(&text) {
                    Ok(command) => tab.ask(command).await,
                    Err(_) => send(&mut socket, &Update::Refused(GARBLED.into())).await?,
                }
            }
        }
    }
}

async fn send(socket: &mut WebSocket, update: &Update) -> Option<()> {
    socket.send(Message::text(serde_json::to_string(update).ok()?)).await.ok()
}
