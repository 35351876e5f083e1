//! What can be done to a conversation. One popover serves every line of the list.

use leptos::ev::MouseEvent;
use leptos::prelude::*;
use wasm_bindgen::JsCast;

use super::controls::Icon;
use super::dialog::Modal;
use super::{Layout, icons};
use crate::app::App;
use crate::protocol::{ChatId, Command, Format};

const ID: &str = "menu";

/// The conversation that the menu was opened for, and where.
#[derive(Clone)]
pub struct Target {
    chat: ChatId,
    title: String,
    left: f64,
    top: f64,
}

#[component]
pub fn MenuButton(chat: ChatId, title: String) -> impl IntoView {
    let layout = Layout::get();
    let label = format!("Options for {title}");
    let aim = move |event: MouseEvent| {
        let Some(button) = event.target() else { return };
        let place = button.unchecked_into::<web_sys::Element>().get_bounding_client_rect();
        let (left, top) = (place.left(), place.bottom());
        layout.menu.set(Some(Target { chat, title: title.clone(), left, top }));
    };
    view! {
        <button class="icon-button more" aria-label=label popovertarget=ID on:click=aim>
            <Icon path=icons::MORE />
        </button>
    }
}

#[component]
pub fn Menu() -> impl IntoView {
    let (app, layout) = (App::get(), Layout::get());
    let item = move |icon: &'static str, label: &'static str, act: fn(App, Layout, Target)| {
        let act = move |_| layout.menu.get().map_or((), |target| act(app, layout, target));
        view! {
            <button class="row" popovertarget=ID popovertargetaction="hide" on:click=act>
                <Icon path=icon />
                {label}
            </button>
        }
    };
    let pixels = move |side: fn(&Target) -> f64| {
        move || format!("{}px", layout.menu.read().as_ref().map_or(0.0, side))
    };
    let stored = move || layout.menu.read().as_ref().is_none_or(|target| !target.chat.temporary);
    view! {
        <div
            id=ID
            class="menu"
            popover="auto"
            role="group"
            aria-label="Conversation options"
            style=("--left", pixels(|target| target.left))
            style=("--top", pixels(|target| target.top))
        >
            <Show when=stored>{item(icons::EDIT, "Rename", |_, layout, Target { chat, title, .. }| {
                layout.modal.set(Some(Modal::Rename(chat, title)));
            })}</Show>
            {item(icons::EXPORT, "Export as Markdown", |app, _, Target { chat, .. }| {
                app.ask(Command::Export { chat, format: Format::Markdown });
            })}
            {item(icons::EXPORT, "Export as JSON", |app, _, Target { chat, .. }| {
                app.ask(Command::Export { chat, format: Format::Json });
            })}
            {item(icons::TRASH, "Delete", |_, layout, Target { chat, title, .. }| {
                layout.modal.set(Some(Modal::Delete(chat, title)));
            })}
        </div>
    }
}
