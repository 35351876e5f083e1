//! Connections that have not yet said what they want.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use party_core::lock;
use tokio::task::AbortHandle;

use crate::RUNTIME;

const CAPACITY: usize = 256;
const PATIENCE: Duration = Duration::from_secs(10);

/// A bounded set of tasks with a deadline. When it is full the oldest goes, and not the newcomer:
/// an honest peer is through in a round trip or two, so silent ones cannot keep it out.
#[derive(Default)]
pub(crate) struct Lobby(Mutex<VecDeque<AbortHandle>>);

impl Lobby {
    pub fn enter(&self, task: impl Future<Output: Send> + Send + 'static) {
        let mut tasks = lock(&self.0);
        tasks.retain(|task| !task.is_finished());
        if tasks.len() >= CAPACITY {
            tasks.pop_front().iter().for_each(AbortHandle::abort);
        }
        let limited = async { drop(tokio::time::timeout(PATIENCE, task).await) };
        tasks.push_back(RUNTIME.spawn(limited).abort_handle());
    }
}
