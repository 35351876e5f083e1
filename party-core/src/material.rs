//! The provider's offline material.
//!
//! A *unit* holds one token's corrections, in the order in which the graph uses them. A batch is
//! sent step by step instead, as it is made, so that neither agent nor dealer ever holds a whole one.

use permllm_model::{Node, Number, Outline, Rows, Shape, Step};

use crate::domain::Domain;
use crate::protocol::attention;
use crate::random::Supply;
use crate::wire::Stockpile;
use crate::{Error, Party, Result};

/// The parts of a unit.
pub(crate) struct Layout {
    pub parts: Vec<Part>,
}

/// One step's correction.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub offset: usize,
    pub width: usize,
    /// Whether the agent sends a term of it, as well as the dealer.
    pub linear: bool,
}

impl Layout {
    pub fn new<D: Domain>(shape: &Shape, pile: Stockpile) -> Self {
        let mut layout = Self { parts: Vec::new() };
        let outline = match pile {
            Stockpile::Tokens => Outline::body(shape),
            Stockpile::Predictions => Outline::head(shape),
        };
        for step in outline.0 {
            match step {
                Step::Linear(node) => layout.push(&[node.form(shape).rows], true),
                Step::Nonlinear(node, width) => {
                    layout.push(&[width, node.function(shape).output_width(width)], false);
                }
                Step::Attention => layout.push(&attention::corrections_anywhere::<D>(shape), false),
            }
        }
        if pile == Stockpile::Predictions {
            layout.push(&[shape.vocabulary], false);
        }
        layout
    }

    /// The number of values in a unit.
    pub fn width(&self) -> usize {
        self.parts.last().map_or(0, |part| part.offset + part.width)
    }

    /// The number of values that the agent sends for a unit.
    pub fn linear_width(&self) -> usize {
        self.parts.iter().filter(|part| part.linear).map(|part| part.width).sum()
    }

    fn push(&mut self, widths: &[usize], linear: bool) {
        for &width in widths {
            self.parts.push(Part { offset: self.width(), width, linear });
        }
    }
}

/// The units of the tokens in hand. They are moved in, read once from front to back, and dropped.
#[derive(Default)]
pub(crate) struct Dealt<N> {
    supplies: [Vec<std::vec::IntoIter<N>>; 3],
}

impl<N: Number> Dealt<N> {
    pub fn load(&mut self, supply: Supply, units: Vec<Vec<N>>) {
        self.supplies[supply as usize] = units.into_iter().map(Vec::into_iter).collect();
    }

    /// Each token's next correction.
    pub fn take(&mut self, node: Node, widths: &[usize]) -> Result<Rows<N>> {
        let total = widths.iter().sum();
        let mut values = Vec::with_capacity(total);
        for (unit, &width) in self.supplies[Supply::of(node) as usize].iter_mut().zip(widths) {
            values.extend_from_slice(unit.as_slice().get(..width).unwrap_or_default());
            unit.nth(width - 1);
        }
        if values.len() != total {
            return Err(Error::internal(Party::Provider, format!("{node} has no material")));
        }
        Ok(Rows::new(values, widths))
    }
}
