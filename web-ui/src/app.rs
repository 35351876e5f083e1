//! The page's state: a mirror of the agent's, plus the draft.

use std::time::Duration;

use leptos::prelude::*;

use crate::browser::{self, Shelf};
use crate::link::{Link, LinkState};
use crate::protocol::{
    ChatId, Command, End, LONGEST_TEXT, Model, Phase, Service, Settings, Status, Summary, Turn,
    Update,
};
use crate::route;

/// How long typing must pause before the draft's tokens are counted.
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct App {
    pub link: Link,
    pub service: RwSignal<Option<Service>>,
    pub settings: RwSignal<Settings>,
    pub list: RwSignal<Vec<Summary>>,
    pub search: RwSignal<String>,
    pub chat: RwSignal<ChatId>,
    /// Whether `turns` has arrived for `chat`.
    pub loaded: RwSignal<bool>,
    pub turns: RwSignal<Vec<Turn>>,
    /// `Some` while the last turn is being answered.
    pub phase: RwSignal<Option<Phase>>,
    /// The tokens of context in use, the draft included.
    pub used: RwSignal<usize>,
    pub draft: RwSignal<String>,
    /// The turn whose message is being edited.
    pub editing: RwSignal<Option<usize>>,
    /// Something that went wrong outside any reply.
    pub notice: RwSignal<Option<String>>,
    /// Fires when the agent has stored a message from this tab.
    pub accepted: Trigger,
    sending: RwSignal<Option<Sending>>,
}

/// A message that the agent has yet to confirm. Until it does, the user's text stays in its box.
#[derive(Clone)]
enum Sending {
    Draft(String),
    Again,
}

impl App {
    pub fn start() -> Self {
        let app = Self {
            link: Link::new(),
            service: RwSignal::default(),
            settings: RwSignal::default(),
            list: RwSignal::default(),
            search: RwSignal::default(),
            chat: RwSignal::new(route::fresh(false)),
            loaded: RwSignal::default(),
            turns: RwSignal::default(),
            phase: RwSignal::default(),
            used: RwSignal::default(),
            draft: RwSignal::default(),
            editing: RwSignal::default(),
            notice: RwSignal::default(),
            accepted: Trigger::new(),
            sending: RwSignal::default(),
        };
        app.follow_address();
        window_event_listener(leptos::ev::popstate, move |_| app.follow_address());
        app.link
            .connect(Callback::new(move |()| app.resume()), Callback::new(move |x| app.apply(x)));
        app.keep_counting();
        app
    }

    /// The one that [`Page`](crate::view::Page) started.
    pub fn get() -> Self {
        expect_context()
    }

    pub fn online(self) -> bool {
        self.link.state.get() == LinkState::Open
    }

    pub fn replying(self) -> bool {
        self.phase.read().is_some()
    }

    /// Whether the last reply ended in an error.
    pub fn failed(self) -> bool {
        self.turns.read().last().is_some_and(|turn| matches!(turn.end, End::Failed(_)))
    }

    pub fn can_send(self) -> bool {
        self.online() && !self.replying() && self.sending.read().is_none()
    }

    pub fn model(self) -> Option<Model> {
        match &self.service.read().as_ref()?.status {
            Status::Ready(model) => Some(model.clone()),
            _ => None,
        }
    }

    /// Sends a command, or tells the user that it could not. Returns whether it went.
    pub fn ask(self, command: Command) -> bool {
        let sent = self.link.send(&command);
        self.notice
            .set((!sent).then(|| "The agent is not connected. Try again once it is.".into()));
        sent
    }

    pub fn new_chat(self, temporary: bool) {
        route::push(temporary.then(|| route::fresh(true)));
        self.follow_address();
    }

    pub fn set_draft(self, text: String) {
        if !self.chat.get_untracked().temporary {
            Shelf::Tab.set(&draft_key(route::current()), &text);
        }
        self.draft.set(text);
    }

    pub fn send_draft(self) {
        let draft = self.draft.get_untracked();
        self.send(&draft, None, Sending::Draft(draft.clone()));
    }

    /// Starts again from turn `index`, with `text` as its message.
    pub fn resend(self, index: usize, text: &str) {
        self.send(text, Some(index), Sending::Again);
    }

    pub fn stop(self) {
        self.ask(Command::Stop(self.chat.get_untracked()));
    }

    fn send(self, text: &str, replace: Option<usize>, sending: Sending) {
        if text.trim().is_empty() || !untrack(|| self.can_send()) {
            return;
        }
        if text.len() > LONGEST_TEXT {
            return self.notice.set(Some("A message can hold at most 1 MiB.".into()));
        }
        let (chat, text) = (self.chat.get_untracked(), text.trim_end().to_owned());
        if self.ask(Command::Send { chat, text, replace }) {
            self.sending.set(Some(sending));
        }
    }

    fn follow_address(self) {
        let named = route::current();
        let chat = named.unwrap_or_else(|| route::fresh(false));
        if chat == self.chat.get_untracked() {
            return;
        }
        self.chat.set(chat);
        self.loaded.set(named.is_none());
        self.turns.set(Vec::new());
        self.phase.set(None);
        self.used.set(0);
        self.editing.set(None);
        self.sending.set(None);
        self.draft.set(Shelf::Tab.get(&draft_key(named)).unwrap_or_default());
        self.link.send(&Command::Open(chat));
    }

    /// Tells a new socket what this tab is looking at.
    fn resume(self) {
        self.sending.set(None);
        self.link.send(&Command::Open(self.chat.get_untracked()));
        self.link.send(&Command::Search(self.search.get_untracked()));
    }

    fn apply(self, update: Update) {
        let shown = self.chat.get_untracked();
        match update {
            Update::Service(service) => self.service.set(Some(service)),
            Update::Settings(settings) => self.settings.set(settings),
            Update::List(list) => self.list.set(list),
            Update::Conversation { chat, turns, phase } if chat == shown => {
                self.turns.set(turns);
                self.set_phase(phase);
                self.loaded.set(true);
            }
            Update::Progress { chat, text, phase, cost } if chat == shown => {
                if let Some(turn) = self.turns.write().last_mut() {
                    turn.reply += &text;
                    turn.cost = cost;
                }
                self.set_phase(Some(phase));
            }
            Update::Counted { chat, tokens } if chat == shown => self.used.set(tokens),
            Update::Conversation { .. } | Update::Progress { .. } | Update::Counted { .. } => {}
            Update::Accepted => self.confirm(),
            Update::Refused(reason) => {
                self.sending.set(None);
                self.notice.set(Some(reason));
            }
            Update::Deleted(chat) => {
                Shelf::Tab.set(&draft_key(Some(chat)), "");
                if chat == shown {
                    route::replace(None);
                    self.follow_address();
                }
            }
            Update::File { name, content } => {
                if browser::download(&name, &content).is_err() {
                    self.notice.set(Some("The browser did not save the file.".into()));
                }
            }
        }
    }

    /// During a reply, the context meter follows the reply.
    fn set_phase(self, phase: Option<Phase>) {
        self.phase.set(phase);
        let cost = self.turns.read_untracked().last().map(|turn| turn.cost);
        if let Some(cost) = cost.filter(|cost| phase.is_some() && cost.prompt_tokens > 0) {
            self.used.set(cost.prompt_tokens + cost.tokens);
        }
    }

    fn confirm(self) {
        let Some(sent) = self.sending.write().take() else { return };
        let draft = self.draft.get_untracked();
        let rest = match &sent {
            Sending::Draft(sent) => draft.strip_prefix(sent).unwrap_or(&draft),
            Sending::Again => &draft,
        };
        // A first message gives the chat an address, and what is left of the draft moves there.
        self.set_draft(String::new());
        route::replace(Some(self.chat.get_untracked()));
        self.set_draft(rest.to_owned());
        self.editing.set(None);
        self.accepted.notify();
    }

    /// Asks for a new count of the context whenever the next prompt could have changed.
    fn keep_counting(self) {
        let idle = Memo::new(move |_| self.online() && !self.replying());
        Effect::new(move |timer: Option<Option<TimeoutHandle>>| {
            if let Some(timer) = timer.flatten() {
                timer.clear();
            }
            self.settings.track();
            self.service.track();
            let (chat, draft) = (self.chat.get(), self.draft.get());
            if !idle.get() || draft.len() > LONGEST_TEXT {
                return None;
            }
            let count = move || {
                self.link.send(&Command::Count { chat, draft });
            };
            set_timeout_with_handle(count, PAUSE).ok()
        });
    }
}

fn draft_key(chat: Option<ChatId>) -> String {
    format!("draft{}", chat.map(route::fragment).unwrap_or_default())
}
