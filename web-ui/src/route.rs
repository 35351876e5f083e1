//! The address bar: `#chat/N`, `#temporary/N`, or nothing for a chat that has no message yet.
//!
//! Browsers write addresses and page titles to disk, so neither ever holds a user's words.

use leptos::prelude::*;
use wasm_bindgen::JsValue;

use crate::protocol::ChatId;

/// The conversation that the address names.
pub fn current() -> Option<ChatId> {
    let fragment = window().location().hash().ok()?;
    let (temporary, number) = match fragment.split_once('/')? {
        ("#chat", number) => (false, number),
        ("#temporary", number) => (true, number),
        _ => return None,
    };
    Some(ChatId { number: number.parse().ok()?, temporary })
}

/// A conversation that does not exist yet. Its number need only be unique, not secret.
pub fn fresh(temporary: bool) -> ChatId {
    ChatId { number: (js_sys::Math::random() * 2f64.powi(52)) as i64, temporary }
}

pub fn fragment(chat: ChatId) -> String {
    format!("#{}/{}", if chat.temporary { "temporary" } else { "chat" }, chat.number)
}

/// Goes to `chat` in a way that Back undoes.
pub fn push(chat: Option<ChatId>) {
    if let Ok(history) = window().history() {
        let _ = history.push_state_with_url(&JsValue::NULL, "", Some(&address(chat)));
    }
}

/// Rewrites the present address.
pub fn replace(chat: Option<ChatId>) {
    if let Ok(history) = window().history() {
        let _ = history.replace_state_with_url(&JsValue::NULL, "", Some(&address(chat)));
    }
}

fn address(chat: Option<ChatId>) -> String {
    format!("/{}", chat.map(fragment).unwrap_or_default())
}
