//! The list of conversations, with its search.

use leptos::prelude::*;

use super::controls::{Icon, IconButton};
use super::dialog::Modal;
use super::menu::MenuButton;
use super::{Layout, icons};
use crate::app::App;
use crate::protocol::{Command, Summary};
use crate::{browser, route, words};

pub const OPEN: &str = "open-sidebar";
pub const CLOSE: &str = "close-sidebar";
pub const SEARCH: &str = "search";

#[component]
pub fn Sidebar() -> impl IntoView {
    let (app, layout) = (App::get(), Layout::get());
    let start = move |temporary| {
        app.new_chat(temporary);
        layout.to_composer();
    };
    let search = move |event| {
        let query = event_target_value(&event);
        app.search.set(query.clone());
        app.link.send(&Command::Search(query));
    };
    let hide = move |_| {
        layout.sidebar.set(false);
        browser::focus(OPEN);
    };
    let ages = move || {
        let mut ages: Vec<_> =
            app.list.read().iter().map(|chat| words::age(chat.updated)).collect();
        ages.dedup();
        ages
    };
    let nothing = move || match app.search.read().trim() {
        "" => "Your conversations will appear here. They are stored on this device only.",
        _ => "No conversation matches.",
    };
    view! {
        <nav class="sidebar" aria-label="Conversations">
            <div class="bar">
                <img src="/icon.svg" alt="" />
                <span class="brand">"PermLLM"</span>
                <IconButton
                    label="Hide conversations"
                    icon=icons::SIDEBAR
                    attr:id=CLOSE
                    on_click=hide
                />
            </div>
            <button class="row" on:click=move |_| start(false)>
                <Icon path=icons::NEW />
                "New chat"
            </button>
            <button class="row" on:click=move |_| start(true)>
                <Icon path=icons::TEMPORARY />
                "Temporary chat"
            </button>
            <label class="row search">
                <Icon path=icons::SEARCH />
                <input
                    id=SEARCH
                    type="search"
                    placeholder="Search"
                    aria-label="Search conversations"
                    autocomplete="off"
                    spellcheck="false"
                    maxlength="200"
                    prop:value=move || app.search.get()
                    on:input=search
                />
            </label>
            <div class="conversations">
                <For each=ages key=|age| *age children=group />
                <Show when=move || app.list.read().is_empty()><p class="hint">{nothing}</p></Show>
            </div>
            <button class="row" on:click=move |_| layout.modal.set(Some(Modal::Settings))>
                <Icon path=icons::SETTINGS />
                "Settings"
            </button>
        </nav>
    }
}

fn group(age: &'static str) -> impl IntoView {
    let app = App::get();
    let members = move || {
        let list = app.list.get().into_iter();
        list.filter(|chat| words::age(chat.updated) == age).collect::<Vec<_>>()
    };
    let key = |line: &Summary| (line.chat, line.title.clone(), line.excerpt.clone());
    view! {
        <h2>{age}</h2>
        <ul><For each=members key=key children=line /></ul>
    }
}

fn line(Summary { chat, title, excerpt, .. }: Summary) -> impl IntoView {
    let (app, layout) = (App::get(), Layout::get());
    let shown = title.clone();
    view! {
        <li>
            <a
                href=route::fragment(chat)
                aria-current=move || (app.chat.get() == chat).then_some("page")
                on:click=move |_| layout.to_composer()
            >
                <span>{shown}</span>
                {excerpt.map(|excerpt| view! { <small>{excerpt}</small> })}
            </a>
            <MenuButton chat title />
        </li>
    }
}
