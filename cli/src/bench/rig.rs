//! A provider and a dealer for one benchmark, with their state in a folder that goes with them.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use party_core::Progress;
use permllm_checkpoint::Model;
use permllm_kernels::Priority;
use permllm_model::Shape;
use permllm_session::{Options, Session};
use permllm_transport::Network;
use serde::Serialize;
use tempfile::TempDir;

use super::usage::{self, Usage};
use super::{Setup, synthetic};
use crate::flags::Common;
use crate::lifetime::{INTERRUPTED, Shutdown, exit};
use crate::local::Peers;

/// The parties are at rest once they have used no processor time for this long.
const REST: Duration = Duration::from_millis(50);
const LONGEST_UNREST: Duration = Duration::from_secs(60);

/// The model that is measured.
pub enum Subject {
    Files(PathBuf),
    Random(Shape),
}

impl Subject {
    pub fn open(&self) -> Result<Model> {
        match self {
            Self::Files(path) => Ok(permllm_checkpoint::open(path)?),
            Self::Random(shape) => synthetic::model(shape.clone()),
        }
    }
}

/// The agent's two peers.
pub struct Rig {
    peers: Peers,
    _folder: TempDir,
    options: Options,
    pub conditions: Conditions,
}

/// What a measurement was made under.
#[derive(Clone, Serialize)]
pub struct Conditions {
    network: String,
    sharing: String,
    device: String,
    /// From starting the peers until the dealer held the masked model.
    preparation_seconds: f64,
}

/// What each party's process uses.
#[derive(Serialize)]
pub struct Usages {
    provider: Option<Usage>,
    dealer: Option<Usage>,
    agent: Option<Usage>,
}

impl Rig {
    /// Starts the peers, the provider with further `flags`, and waits until the model is prepared.
    pub fn start(
        common: &Common,
        setup: &Setup,
        model: &Subject,
        flags: &[String],
    ) -> Result<Self> {
        let device = permllm_kernels::open(setup.compute.device, Priority::Offline)?.name();
        let folder = scratch_folder(common)?;
        let (command, model): (&[&str], _) = match model {
            Subject::Files(path) => (&["serve"], format!("--model={}", path.display())),
            Subject::Random(shape) => (&["bench", "provider"], serde_json::to_string(shape)?),
        };
        let stock = setup.stock_mb.map(|size| format!("--stock-mb={size}"));
        let flags = flags.iter().cloned().chain(stock).chain([model]);
        let began = Instant::now();
        let peers =
            Peers::start_with(&common.in_folder(folder.path()), setup.compute, command, flags)?;

        let mut options = Options::new(peers.provider.endpoint()?, peers.dealer.endpoint()?);
        options.sharing = setup.compute.sharing_with_warning();
        options.device = setup.compute.device;
        let conditions = Conditions {
            network: setup.network.map_or("loopback".into(), |network| network.to_string()),
            sharing: options.sharing.to_string(),
            device,
            preparation_seconds: began.elapsed().as_secs_f64(),
        };
        Ok(Self { peers, _folder: folder, options, conditions })
    }

    /// A session that stocks material in the background, as a user's does.
    pub fn open(&self, network: Option<Network>) -> Result<Session> {
        let mut options = self.options.clone();
        options.network = network;
        Ok(Session::open(&options)?)
    }

    /// A session that makes material only between passes, when the next one lacks some.
    pub fn open_paused(&self, network: Option<Network>) -> Result<Session> {
        self.open(network).inspect(|session| session.agent().pause_stocking(true))
    }

    /// Waits until no party is computing. The dealer makes attention material ahead unasked.
    pub fn settle(&self) {
        let (began, ticks) = (Instant::now(), || self.processes().map(usage::ticks));
        let mut before = ticks();
        while began.elapsed() < LONGEST_UNREST {
            std::thread::sleep(REST);
            if std::mem::replace(&mut before, ticks()) == before {
                break;
            }
        }
    }

    pub fn usages(&self) -> Usages {
        let [provider, dealer, agent] = self.processes().map(Usage::of);
        Usages { provider, dealer, agent }
    }

    fn processes(&self) -> [u32; 3] {
        [self.peers.provider.id(), self.peers.dealer.id(), std::process::id()]
    }
}

/// The place of the largest logit.
pub fn greedy(logits: &[f32]) -> usize {
    let mut best = (0, f32::NEG_INFINITY);
    for (place, &logit) in logits.iter().enumerate() {
        if logit > best.1 {
            best = (place, logit);
        }
    }
    best.0
}

/// A [`party_core::Watch`] that never stops the work.
pub fn go_on(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

/// A masked model can take many gigabytes, so the folder is removed on Ctrl-C too.
fn scratch_folder(common: &Common) -> Result<TempDir> {
    let (parent, shutdown) = (common.data_dir()?, Shutdown::listen()?);
    let folder = permllm_transport::private::folder(&parent)
        .and_then(|()| TempDir::with_prefix_in("bench-", &parent))
        .with_context(|| format!("cannot make a folder in {}", parent.display()))?;
    let path = folder.path().to_owned();
    std::thread::Builder::new().name("tidy up".into()).spawn(move || {
        shutdown.wait();
        drop(std::fs::remove_dir_all(path));
        exit(INTERRUPTED)
    })?;
    Ok(folder)
}
