//! `permllm bench`: the paper's experiments, and a few more.
//!
//! Provider and dealer are child processes that run the production code, and this process is the
//! agent. docs/performance.md says what each timed window holds.

mod baseline;
mod generate;
mod link;
mod load;
mod operation;
mod product;
mod report;
mod rig;
mod synthetic;
mod usage;

use anyhow::Result;
use permllm_transport::Network;

use crate::flags::{Common, Compute};
use crate::serve::Serving;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Decode one ChatGLM layer
    Layer(operation::Layer),
    /// Apply an element-wise function
    Nonlinear(operation::Vector),
    /// Choose the largest of some scores, and retrieve its index
    Argmax(operation::Vector),
    /// Read a prompt and generate tokens
    Generate(generate::Args),
    /// Serve several users at once, and check each reply
    Load(load::Args),
    /// Time the 64-bit offline product on every device in this build
    Product(product::Args),
    /// Measure a simulated link against its settings
    Link(link::Args),
    /// Run a provider of random weights, for the other benchmarks
    #[command(hide = true)]
    Provider {
        /// The model's shape, in JSON
        shape: String,
        #[command(flatten)]
        serving: Box<Serving>,
    },
}

/// The flags of every benchmark that runs the three parties.
#[derive(clap::Args)]
struct Setup {
    /// Simulate a link to the provider with this round-trip time and bandwidth, as in 10ms/1Gbps
    #[arg(long, value_name = "NET")]
    network: Option<Network>,
    /// The provider's memory for each session's stock of material, in MiB [default: as for serve]
    #[arg(long, value_name = "N", value_parser = crate::flags::positive())]
    stock_mb: Option<usize>,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    output: report::Output,
}

pub fn run(command: &Command, common: &Common) -> Result<()> {
    match command {
        Command::Layer(args) => operation::layer(args, common),
        Command::Nonlinear(args) => operation::nonlinear(args, common),
        Command::Argmax(args) => operation::argmax(args, common),
        Command::Generate(args) => generate::run(args, common),
        Command::Load(args) => load::run(args, common),
        Command::Product(args) => product::run(args),
        Command::Link(args) => link::run(args),
        Command::Provider { shape, serving } => {
            serving.run(common, || synthetic::model(serde_json::from_str(shape)?))
        }
    }
}
