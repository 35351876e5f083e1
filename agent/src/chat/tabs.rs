//! The connected tabs, and what each is looking at.

use std::collections::HashMap;

use tokio::sync::mpsc;

use super::Serial;
use crate::protocol::{ChatId, Update};

#[derive(Default)]
pub struct Tabs(HashMap<Serial, View>);

pub struct View {
    updates: mpsc::Sender<Update>,
    /// The conversation that the tab follows.
    pub chat: Option<ChatId>,
    pub search: String,
}

impl Tabs {
    pub fn join(&mut self, tab: Serial, updates: mpsc::Sender<Update>) {
        self.0.insert(tab, View { updates, chat: None, search: String::new() });
    }

    /// Forgets the tabs whose sockets have closed.
    pub fn sweep(&mut self) {
        self.0.retain(|_, view| !view.updates.is_closed());
    }

    pub fn view(&mut self, tab: Serial) -> Option<&mut View> {
        self.0.get_mut(&tab)
    }

    pub fn searches(&self) -> Vec<(Serial, String)> {
        self.0.iter().map(|(&tab, view)| (tab, view.search.clone())).collect()
    }

    pub fn follow(&self, chat: ChatId) -> bool {
        self.0.values().any(|view| view.chat == Some(chat) && !view.updates.is_closed())
    }

    pub fn tell(&mut self, tab: Serial, update: &Update) {
        self.tell_each(update, |id, _| id == tab);
    }

    pub fn tell_followers(&mut self, chat: ChatId, update: &Update) {
        self.tell_each(update, |_, view| view.chat == Some(chat));
    }

    pub fn tell_all(&mut self, update: &Update) {
        self.tell_each(update, |_, _| true);
    }

    /// A tab that cannot take the update is dropped, so that none ever sees a reply with a gap.
    fn tell_each(&mut self, update: &Update, chosen: impl Fn(Serial, &View) -> bool) {
        self.0
            .retain(|&id, view| !chosen(id, view) || view.updates.try_send(update.clone()).is_ok());
    }
}
