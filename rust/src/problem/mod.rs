//! A compiled model: blocks of terms, each term a family's function of a few inputs.

mod block;
mod detection;
mod input;
mod loadings;
mod masses;
mod nodes;
mod selection;

pub use block::{Block, Inputs};
pub use detection::{ArgumentGradient, Detection};
pub use input::{Input, InputPoint, Scratch};
pub use loadings::{Loadings, Row};
pub use nodes::{Design, Nodes};

use crate::control::{Result, require};
use std::ops::Range;
use std::sync::Arc;

/// Roughly how many nodes a thread takes at a time. It is enough to hide the cost of starting a task.
const NODES_PER_CHUNK: usize = 1 << 15;

/// Consecutive terms of one block.
pub struct Chunk {
    pub block: usize,
    pub terms: Range<usize>,
}

pub struct Problem {
    pub blocks: Vec<Arc<Block>>,
    pub parameters: usize,
    /// These depend on the data alone and are summed in order, so no result depends on the threads.
    pub chunks: Vec<Chunk>,
}

impl Problem {
    pub fn new(blocks: Vec<Arc<Block>>, parameters: usize) -> Result<Self> {
        let known = blocks.iter().flat_map(|block| &block.parameters).all(|&index| index < parameters);
        require(known, "a block names an unknown parameter")?;
        let problem = Self { blocks, parameters, chunks: vec![] };
        Ok(Self { chunks: problem.divided(NODES_PER_CHUNK), ..problem })
    }

    /// Chunks of about this many nodes.
    pub fn divided(&self, nodes: usize) -> Vec<Chunk> {
        let mut chunks = vec![];
        for (number, block) in self.blocks.iter().enumerate() {
            let (mut start, mut cost) = (0, 0);
            for term in 0..block.terms {
                cost += block.cost(term);
                if cost >= nodes || term + 1 == block.terms {
                    chunks.push(Chunk { block: number, terms: start..term + 1 });
                    (start, cost) = (term + 1, 0);
                }
            }
        }
        chunks
    }

    /// How many latent variables the nodes and the detection functions reach.
    pub fn latent(&self) -> usize {
        let inputs = self.blocks.iter().flat_map(|block| &block.inputs);
        inputs.map(Input::latent_count).max().unwrap_or(0)
    }
}
