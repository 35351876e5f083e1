//! From a checkpoint to a model that can be served.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use openfhe_sys::query_bytes;
use permllm_kernels::Device;
use permllm_model::{Attention, Checkpoint, ModelError, Node, Outline, Shape};

use super::{Model, Settings};
use crate::domain::{Calibration, Domain, Weights};
use crate::material::Layout;
use crate::terms::LARGEST_STOCK;
use crate::wire::Stockpile;
use crate::{Blueprint, Limits, ModelId, Seed, Terms, lock};

/// Each thread holds a tile in float32, so more threads would cost memory.
const MOST_THREADS: usize = 4;
/// More than this is not stocked ahead, however small the model: most of it would go unused.
const MOST_TOKENS: usize = 256;
const MOST_PREDICTIONS: usize = 128;
/// A prompt that cannot be cut may be this long even if its material exceeds the stock's memory.
const LEAST_PREFIX: usize = 256;

pub(super) struct Source<'a> {
    pub checkpoint: &'a dyn Checkpoint,
    pub settings: Settings,
    pub key: &'a Seed,
    pub progress: &'a (dyn Fn(u64, u64) + Sync),
}

impl Source<'_> {
    pub fn load<D: Domain>(
        &self,
        domain: D,
        calibration: Option<Calibration>,
        device: Arc<dyn Device>,
    ) -> Result<Model<D>, ModelError> {
        let shape = self.checkpoint.shape();
        let blueprint = Blueprint { shape: shape.clone(), calibration };
        let mut fingerprint = blake3::Hasher::new();
        fingerprint.update(&blueprint.digest());
        let mut weights = HashMap::new();
        for (node, (hash, loaded)) in self.read::<D>()? {
            fingerprint.update(hash.as_bytes());
            weights.insert(node, loaded);
        }
        let fingerprint = fingerprint.finalize();
        let weight_seed = self.key.derive("PermLLM 1 weight mask", fingerprint.as_bytes());
        let id = ModelId(*self.key.derive("PermLLM 1 model name", fingerprint.as_bytes()).expose());
        let terms = Terms { blueprint, limits: limits::<D>(shape, self.settings), weight_seed };
        terms.check(self.settings.sharing).map_err(|error| ModelError::new(error.detail))?;
        let attention_bytes = self.settings.stock_bytes / 8;
        Ok(Model { domain: Arc::new(domain), terms, id, weights, device, attention_bytes })
    }

    /// Each node's weights, with their hash.
    fn read<D: Domain>(&self) -> Result<BTreeMap<Node, (blake3::Hash, D::Weights)>, ModelError> {
        let shape = self.checkpoint.shape();
        let size = |node: Node| (node.form(shape).rows * node.form(shape).columns) as u64;
        let nodes = Outline::owners(shape);
        let (done, total) = (AtomicU64::new(0), nodes.iter().copied().map(size).sum());
        let (waiting, loaded) = (Mutex::new(nodes.into_iter()), Mutex::new(Vec::new()));
        let next = || lock(&waiting).next();
        let work = || {
            while let Some(node) = next() {
                let weights = D::Weights::load(self.checkpoint, node);
                if weights.is_err() {
                    lock(&waiting).by_ref().for_each(drop);
                }
                let hashed = weights.map(|weights| (node, (weights.fingerprint(), weights)));
                lock(&loaded).push(hashed);
                (self.progress)(done.fetch_add(size(node), Ordering::Relaxed) + size(node), total);
            }
        };
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_THREADS);
        std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
        std::mem::take(&mut *lock(&loaded)).into_iter().collect()
    }
}

/// Divides the stock's memory: 5/8 for tokens, 2/8 for predictions and 1/8 for attention.
fn limits<D: Domain>(shape: &Shape, settings: Settings) -> Limits {
    let unit = |pile| Layout::new::<D>(shape, pile).width() * size_of::<D::Number>();
    let eighth = settings.stock_bytes / 8;
    let tokens = 5 * eighth / unit(Stockpile::Tokens);
    // A query that is ready for use takes at most three times its size on the wire.
    let predictions =
        2 * eighth / (unit(Stockpile::Predictions) + 3 * query_bytes(shape.vocabulary));
    let context = settings.context.min(shape.context);
    let chunk = match shape.attention {
        Attention::Causal => settings.chunk,
        Attention::Prefix => tokens.clamp(LEAST_PREFIX, LARGEST_STOCK / 2),
    };
    Limits {
        context,
        chunk: chunk.min(context),
        tokens: tokens.min(MOST_TOKENS).max(settings.chunk),
        predictions: predictions.min(MOST_PREDICTIONS).max(settings.chunk.div_ceil(2)),
    }
}
