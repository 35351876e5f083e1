//! When a command ends, and how.

use std::io::Write;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use crate::flags::Common;

/// The exit status after a second signal, as a shell gives for Ctrl-C.
pub const INTERRUPTED: i32 = 130;

/// Ends the process without running the C++ libraries' destructors: a thread that still makes
/// material would crash on what they free.
#[allow(unsafe_code)]
pub fn exit(status: i32) -> ! {
    drop(std::io::stdout().flush());
    // SAFETY: the call takes no pointers, and nothing runs after it.
    unsafe { libc::_exit(status) }
}

/// Hears SIGINT and SIGTERM. The first asks for an orderly end, and a second ends the process.
pub struct Shutdown(Receiver<()>);

impl Shutdown {
    /// Takes over the signals. Until then they end the process at once.
    pub fn listen() -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let context = runtime.enter();
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        drop(context);
        let (request, requested) = mpsc::channel();
        std::thread::Builder::new().name("signals".into()).spawn(move || {
            let mut next = || {
                runtime.block_on(async {
                    tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
                });
            };
            next();
            request.send(()).ok();
            next();
            exit(INTERRUPTED)
        })?;
        Ok(Self(requested))
    }

    pub fn wait(&self) {
        self.0.recv().ok();
    }

    /// Whether an end is asked for within `patience`.
    pub fn requested(&self, patience: Duration) -> bool {
        self.0.recv_timeout(patience).is_ok()
    }
}

/// Ends a supervised process with its parent, however that dies: the parent holds its input open.
pub fn follow_supervisor(common: &Common) {
    if common.supervised {
        std::thread::spawn(|| {
            drop(std::io::copy(&mut std::io::stdin(), &mut std::io::sink()));
            exit(0)
        });
    }
}
