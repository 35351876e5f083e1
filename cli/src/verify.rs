//! `permllm verify`.
//!
//! The three parties run as threads here, so that the logits can be put back in order and compared.
//! The prompts are the fixed ones below: no user's words go through this.

use anyhow::{Result, ensure};
use party_core::world::{Outcome, World};
use party_core::{Party, Provider, Seed, Settings, Sharing};
use permllm_checkpoint::Model;
use permllm_engine::{Codec, Message, Role};
use permllm_kernels::Priority;
use permllm_model::Plaintext;
use serde::Serialize;

use crate::flags::{self, Compute, ModelFlag};
use crate::terminal::{self, Bar};

const PROMPTS: [&str; 4] = [
    "What is the capital of France?",
    "Write a Python function that reverses a string.",
    "What is 17 times 23? Explain each step.",
    "Translate into English: 你好，世界！",
];
/// Where the top two logits are further apart than this, the ring must pick the same token.
const CLEAR_MARGIN: f32 = 0.05;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    model: ModelFlag,
    /// The most tokens to compare for each prompt
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = flags::positive())]
    max_tokens: usize,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    compute: Compute,
}

#[derive(Default, Serialize)]
struct Report {
    model: String,
    sharing: String,
    /// The number of predictions compared.
    tokens: usize,
    /// The fraction of them with the same top token.
    top_token_agreement: f64,
    /// Those with another top token, although the plaintext's margin is clear.
    clear_disagreements: usize,
    mean_logit_error: f64,
    max_logit_error: f32,
    /// How many times the largest value could double before it counts as an overflow.
    headroom_bits: f32,
    headroom_at: String,
}

pub fn run(args: &Args) -> Result<()> {
    let (Model { weights, card }, sharing) =
        (args.model.open()?, args.compute.sharing_with_warning());
    let codec = Codec::new(&card)?;
    let device = permllm_kernels::open(args.compute.device, Priority::Online)?;
    let bar = Bar::new("preparing the model").spin();
    let settings = Settings { sharing, ..Settings::default() };
    let secret = Seed::fresh(Party::Provider)?;
    let provider = Provider::load(&*weights, settings, &secret, device.clone(), &|_, _| {})?;
    let world =
        World::new(provider, permllm_kernels::open(args.compute.device, Priority::Offline)?)?;
    let (mut trial, mut plaintext) = (world.open()?, Plaintext::load(&*weights, device)?);
    drop(bar);

    let bar = Bar::new("comparing");
    let mut report =
        Report { model: card.name.clone(), sharing: sharing.to_string(), ..Report::default() };
    for (index, text) in PROMPTS.into_iter().enumerate() {
        let mut prompt = codec.prompt(&[Message::new(Role::User, text)])?;
        prompt.truncate(trial.agent.terms().longest_prompt());
        let steps = args.max_tokens.min(trial.agent.terms().limits.context - prompt.len());
        // Both follow the plaintext's tokens, so that one close call does not part them for good.
        let mut token = report.compare(&trial.begin(&prompt)?, &plaintext.begin(&prompt)?);
        for step in 1..steps {
            bar.set(
                (index * args.max_tokens + step) as u64,
                (PROMPTS.len() * args.max_tokens) as u64,
            );
            if card.stop_tokens.contains(&token) {
                break;
            }
            token = report.compare(&trial.step(token)?, &plaintext.step(token)?);
        }
    }
    drop(bar);
    if let Some((fraction, node)) = trial.agent.peak() {
        (report.headroom_bits, report.headroom_at) = (-fraction.log2(), node.to_string());
    }
    if args.json { terminal::print_json(&report) } else { terminal::print(&report) }?;
    ensure!(
        sharing != Sharing::Ring || report.clear_disagreements == 0,
        "private inference picks other tokens than plaintext does: this model needs more precision"
    );
    Ok(())
}

impl Report {
    /// Counts one prediction, and returns the plaintext's token.
    fn compare(&mut self, private: &Outcome, plain: &[f32]) -> u32 {
        let top = (0..plain.len()).max_by(|&a, &b| plain[a].total_cmp(&plain[b])).unwrap_or(0);
        let errors = private.logits.iter().zip(plain).map(|(a, b)| (a - b).abs());
        self.max_logit_error = errors.clone().fold(self.max_logit_error, f32::max);
        let error = errors.map(f64::from).sum::<f64>() / plain.len() as f64;
        let agrees = f64::from(private.token as usize == top);
        self.clear_disagreements +=
            usize::from(plain[top] - plain[private.token as usize] > CLEAR_MARGIN);
        self.tokens += 1;
        self.mean_logit_error += (error - self.mean_logit_error) / self.tokens as f64;
        self.top_token_agreement += (agrees - self.top_token_agreement) / self.tokens as f64;
        top as u32
    }
}

impl std::fmt::Display for Report {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        writeln!(
            f,
            "{} with {}, against float32, over {} tokens",
            self.model, self.sharing, self.tokens
        )?;
        writeln!(f, "top-token agreement  {:.1}%", 100.0 * self.top_token_agreement)?;
        writeln!(f, "mean logit error     {:.5}", self.mean_logit_error)?;
        writeln!(f, "worst logit error    {:.5}", self.max_logit_error)?;
        write!(f, "headroom             {:.1} bits, at {}", self.headroom_bits, self.headroom_at)
    }
}
