//! The address of a random stream: a label, and a counter that never repeats.

use permllm_model::{Node, Op};

use crate::wire::Stockpile;

/// What a stream is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label {
    pub node: Node,
    pub mask: Mask,
}

/// The kinds of stream. Their numbers are part of the protocol: add new ones at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub(crate) enum Mask {
    /// The agent's early share of a node's output: λ or v.
    Share,
    /// The agent's share of a dealt product: t or c.
    Blind,
    /// Hides a nonlinear node's permuted input from the provider: r1.
    Shown,
    /// Hides its permuted output from the provider: r.
    Reply,
    /// The provider's permutation π.
    Order,
    /// Hides a party's share of a factor when it is opened: A or B.
    Operand,
    /// Hides the top bit of a party's share when it is opened.
    Bit,
    /// The index ρ that a prediction's query is made for.
    Index,
    /// The mask U of the weights. Its counter is the row.
    Weights,
}

/// The three kinds of offline material, each with a counter of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Supply {
    /// For any one token, at any position.
    Token,
    /// For one choice of the next token.
    Prediction,
    /// For one token's attention at one position.
    Attention,
}

/// For each supply, the counter of the first token in hand. The others follow it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counters([u64; 3]);

impl Label {
    /// The label as one number. A checked shape has at most 512 layers.
    pub fn code(self) -> u32 {
        (self.node.layer as u32) << 16 | (self.node.op as u32) << 8 | self.mask as u32
    }
}

impl Supply {
    pub fn of(node: Node) -> Self {
        match node.op {
            Op::Last | Op::FinalNorm | Op::Head | Op::Prediction => Self::Prediction,
            Op::Query | Op::Key | Op::Value | Op::Scores | Op::Softmax | Op::Mixture => {
                Self::Attention
            }
            _ => Self::Token,
        }
    }
}

impl From<Stockpile> for Supply {
    fn from(pile: Stockpile) -> Self {
        match pile {
            Stockpile::Tokens => Self::Token,
            Stockpile::Predictions => Self::Prediction,
        }
    }
}

impl std::ops::Index<Supply> for Counters {
    type Output = u64;

    fn index(&self, supply: Supply) -> &u64 {
        &self.0[supply as usize]
    }
}

impl std::ops::IndexMut<Supply> for Counters {
    fn index_mut(&mut self, supply: Supply) -> &mut u64 {
        &mut self.0[supply as usize]
    }
}
