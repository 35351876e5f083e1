//! The protocols. Each has one file, with its roles side by side.
//!
//! A value `x` is shared additively. Nearly always the agent's share is *early*: it is a stream λ
//! of the agent's seed, so the dealer knows it before `x` exists, and the provider holds `x − λ`.
//! A function named `deal` takes and returns such early shares.

pub(crate) mod attention;
pub(crate) mod linear;
pub(crate) mod nonlinear;
pub(crate) mod prediction;
pub(crate) mod product;
pub(crate) mod remask;
pub(crate) mod truncate;

use permllm_model::{Node, Rows};

use crate::Result;
use crate::domain::{Domain, Format};
use crate::link::{Channel, Writer};
use crate::material::Dealt;
use crate::random::{Mask, Masks};

/// One party's shares of the tokens in hand.
pub(crate) type Shares<D> = Rows<<D as Domain>::Number>;

/// The two parties that are online.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Provider,
    Agent,
}

/// What provider or agent brings to a protocol.
pub(crate) struct Side<D: Domain> {
    pub role: Role,
    /// The streams of this party's own seed.
    pub masks: Masks<D>,
    pub channel: Channel,
    /// The provider's corrections for the tokens in hand. The agent has none.
    pub dealt: Dealt<D::Number>,
    /// The largest fraction of its limit that a value shown to the agent has reached, and where.
    pub peak: Option<(f32, Node)>,
}

impl<D: Domain> Side<D> {
    pub fn new(role: Role, masks: Masks<D>, channel: Channel) -> Self {
        Self { role, masks, channel, dealt: Dealt::default(), peak: None }
    }

    pub fn send(&mut self, rows: &Shares<D>, format: Format) -> Result<()> {
        self.channel.send(rows.values(), format)
    }

    pub fn receive(&mut self, widths: &[usize], format: Format) -> Result<Shares<D>> {
        Ok(Rows::new(self.channel.reader()?.values(widths.iter().sum(), format)?, widths))
    }

    /// This party's share of a value that [`Dealing::share`] dealt.
    pub fn dealt_share(&mut self, node: Node, widths: &[usize]) -> Result<Shares<D>> {
        match self.role {
            Role::Provider => self.dealt.take(node, widths),
            Role::Agent => self.masks.draw(node, Mask::Blind, widths),
        }
    }
}

/// What the dealer brings to a protocol.
pub(crate) struct Dealing<D> {
    /// The streams of S0.
    pub provider: Masks<D>,
    /// The streams of S1.
    pub agent: Masks<D>,
    /// The way to the provider. The agent is never sent anything.
    pub out: Writer,
}

impl<D: Domain> Dealing<D> {
    pub fn correct(&mut self, correction: &Shares<D>) -> Result<()> {
        self.out.values(correction.values())
    }

    /// Shares a value between the parties: the agent's share is a stream.
    pub fn share(&mut self, node: Node, value: Shares<D>) -> Result<()> {
        let agents = self.agent.draw(node, Mask::Blind, value.widths())?;
        self.correct(&value.minus(&agents))
    }
}
