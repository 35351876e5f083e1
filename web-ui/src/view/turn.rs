//! One message and its reply.

use leptos::prelude::*;

use super::controls::{Callout, CopyButton, Icon, IconButton, MessageBox};
use super::{composer, icons};
use crate::app::App;
use crate::markdown::Markdown;
use crate::protocol::{Cost, End, Failure, Phase, Turn};
use crate::{browser, words};

const EDITOR: &str = "editor";

/// Opens the editor on a turn's message, or with `None` closes it.
pub fn edit(app: App, index: Option<usize>) {
    app.editing.set(index);
    browser::focus(if index.is_some() { EDITOR } else { composer::ID });
}

#[component]
pub fn TurnView(index: usize) -> impl IntoView {
    let app = App::get();
    let prompt = part(app, index, |turn| &turn.prompt);
    let reply = part(app, index, |turn| &turn.reply);
    let end = part(app, index, |turn| &turn.end);
    let cost = part(app, index, |turn| &turn.cost);
    let last = Memo::new(move |_| app.turns.read().len() == index + 1);
    let live = Memo::new(move |_| last.get() && app.replying());
    let editing = Memo::new(move |_| app.editing.get() == Some(index));
    let again = move |_| {
        app.resend(index, &prompt.get());
        browser::focus(composer::ID);
    };
    let blocked = move || !app.can_send();

    let message = move || {
        view! {
            <div class="bubble" dir="auto">{prompt}</div>
            <div class="actions">
                <CopyButton label="Copy message" text=move || prompt.get() />
                <IconButton
                    label="Edit message"
                    icon=icons::EDIT
                    attr:disabled=blocked
                    on_click=move |_| edit(app, Some(index))
                />
            </div>
        }
    };
    let failure = move || {
        let (title, text, retry) = trouble(end.get())?;
        Some(view! {
            <Callout tone="danger" title>
                <p>{text}</p>
                <Show when=move || retry && last.get()>
                    <button class="button" disabled=blocked on:click=again>
                        <Icon path=icons::RETRY />
                        "Retry"
                    </button>
                </Show>
            </Callout>
        })
    };
    let remark = move || match end.get() {
        _ if reply.read().is_empty() && !last.get() => {
            "Unanswered, so the model does not see this message"
        }
        End::Stopped => "Stopped",
        End::Length => "Reached the length limit",
        _ => "",
    };
    view! {
        <article class="user" aria-label="You">
            <Show when=move || editing.get() fallback=message>
                <Editor index text=prompt.get_untracked() />
            </Show>
        </article>
        <article class="assistant" class:last=last aria-label="Assistant">
            <div class="markdown" dir="auto" aria-busy=move || live.get().to_string()>
                <Markdown source=reply growing=live />
            </div>
            <Show when=move || !live.get() fallback=move || view! { <Activity cost /> }>
                {failure}
                <div class="actions">
                    <Show when=move || !reply.read().is_empty()>
                        <CopyButton label="Copy reply" text=move || reply.get() />
                    </Show>
                    <Show when=move || last.get() && trouble(end.get()).is_none()>
                        <IconButton
                            label="Regenerate"
                            icon=icons::RETRY
                            attr:disabled=blocked
                            on_click=again
                        />
                    </Show>
                    <span class="ending">{remark}</span>
                    <span class="speed">{move || words::speed(cost.get())}</span>
                </div>
            </Show>
        </article>
    }
}

/// One field of a turn, which changes only when that field does.
fn part<T>(app: App, index: usize, field: fn(&Turn) -> &T) -> Memo<T>
where
    T: Clone + Default + PartialEq + Send + Sync + 'static,
{
    Memo::new(move |_| app.turns.read().get(index).map(field).cloned().unwrap_or_default())
}

/// For a reply that broke off: a heading, the cause, and whether a retry could help.
fn trouble(end: End) -> Option<(String, String, bool)> {
    match end {
        End::Failed(Failure { message, too_long: true, .. }) => {
            let advice = "Shorten the message, or start a new chat.";
            Some((
                "Too long for the model".into(),
                format!("{} {advice}", words::sentence(&message)),
                false,
            ))
        }
        End::Failed(Failure { party, message, .. }) => {
            Some((format!("The {party} failed"), words::sentence(&message), true))
        }
        End::Unfinished => {
            let text = "It ended before this reply did. Your message is safe.";
            Some(("The agent was interrupted".into(), text.into(), true))
        }
        End::Complete | End::Length | End::Stopped => None,
    }
}

/// What the reply is waiting for. Screen readers hear each phase once, without its numbers.
#[component]
fn Activity(cost: Memo<Cost>) -> impl IntoView {
    let app = App::get();
    let label = Memo::new(move |_| app.phase.get().map(words::phase));
    let figures = move || match app.phase.get() {
        Some(Phase::Reading { done, total }) => view! {
            <progress aria-label="Prompt read" max=total.max(1) value=done></progress>
            {format!("{} of {}", words::count(done as u64), words::tokens(total))}
        }
        .into_any(),
        _ => words::speed(cost.get()).into_any(),
    };
    view! {
        <div class="activity">
            <span class="shuffle" aria-hidden="true"></span>
            <span role="status">{label}</span>
            <span class="figures" aria-live="off">{figures}</span>
        </div>
    }
}

#[component]
fn Editor(index: usize, text: String) -> impl IntoView {
    let app = App::get();
    let text = RwSignal::new(text);
    let send = move || {
        app.resend(index, &text.read());
        browser::focus(composer::ID);
    };
    let later = move || app.turns.read().len() > index + 1;
    view! {
        <div class="editor">
            <MessageBox
                id=EDITOR
                label="Edited message"
                text
                on_input=move |new| text.set(new)
                on_submit=send
            />
            <div class="buttons">
                <Show when=later><small>"Resending removes the later messages."</small></Show>
                <button class="button" on:click=move |_| edit(app, None)>"Cancel"</button>
                <button
                    class="button primary"
                    disabled=move || !app.can_send() || text.read().trim().is_empty()
                    on:click=move |_| send()
                >
                    "Resend"
                </button>
            </div>
        </div>
    }
}
