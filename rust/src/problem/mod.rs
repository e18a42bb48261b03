//! A compiled model: blocks of terms, each term a family's function of a few inputs.

mod block;
mod detection;
mod input;
mod nodes;

pub use block::{Block, Term};
pub use detection::Detection;
pub use input::{Input, Scratch};
pub use nodes::{Design, Nodes};

use crate::control::{Result, require};
use std::ops::Range;
use std::sync::Arc;

/// Roughly how many nodes a thread takes at a time.
const CHUNK: usize = 1 << 15;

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
        let mut chunks = vec![];
        for (number, block) in blocks.iter().enumerate() {
            require(block.parameters.iter().all(|&index| index < parameters), "a block names an unknown parameter")?;
            let (mut start, mut cost) = (0, 0);
            for term in 0..block.terms {
                cost += block.cost(term);
                if cost >= CHUNK || term + 1 == block.terms {
                    chunks.push(Chunk { block: number, terms: start..term + 1 });
                    (start, cost) = (term + 1, 0);
                }
            }
        }
        Ok(Self { blocks, parameters, chunks })
    }
}
