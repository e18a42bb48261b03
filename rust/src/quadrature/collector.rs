//! Gathers the pieces of one support after another into patches and nodes, merging those that agree.

use super::{Cell, Point, plus, times};
use hashbrown::HashTable;

/// The nodes of some supports. A *bin* is one slice of one support, and its nodes are consecutive.
#[derive(Default, Debug, PartialEq)]
pub struct Cut {
    /// For each patch, its cell in each partition.
    pub cells: Vec<Cell>,
    /// For each support, where its patches end.
    pub patch_ends: Vec<usize>,
    /// For each bin, where its nodes end.
    pub bin_ends: Vec<usize>,
    pub patch: Vec<u32>,
    /// Each node's area or length, or 1 for a point.
    pub weight: Vec<f64>,
    /// Each node's mean position across its slice, from -1 at its near edge to 1 at its far edge, on the
    /// scale on which area is uniform (distance from a line, squared distance from a point).
    /// It is empty unless supports were sliced.
    pub tilt: Vec<f32>,
    /// Each node's centroid. It is empty unless centroids were asked for.
    pub centroid: Vec<Point>,
}

impl Cut {
    fn patches(&self) -> usize {
        self.patch_ends.last().copied().unwrap_or(0)
    }

    pub(super) fn append(&mut self, other: &Self) {
        let (patches, nodes) = (self.patches(), self.weight.len());
        self.cells.extend_from_slice(&other.cells);
        self.patch_ends.extend(other.patch_ends.iter().map(|end| end + patches));
        self.bin_ends.extend(other.bin_ends.iter().map(|end| end + nodes));
        self.patch.extend(other.patch.iter().map(|patch| patch + patches as u32));
        self.weight.extend_from_slice(&other.weight);
        self.tilt.extend_from_slice(&other.tilt);
        self.centroid.extend_from_slice(&other.centroid);
    }
}

/// Part of a node, with its tilt and position multiplied by its weight so that parts add up.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub patch: u32,
    pub weight: f64,
    pub tilt: f64,
    pub first: Point,
}

pub(super) struct Collector {
    pub cut: Cut,
    centroids: bool,
    slices: Vec<Vec<Piece>>,
    /// Whether the current support can meet the same cells twice.
    merging: bool,
    patches: u32,
    known: HashTable<u32>,
    /// For each patch of the current support, its latest node.
    latest: Vec<usize>,
}

fn hash(cells: &[Cell]) -> u64 {
    cells.iter().fold(0, |mixed: u64, &cell| (mixed ^ cell as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(26))
}

impl Collector {
    pub fn new(slices: usize, centroids: bool) -> Self {
        let (cut, slices) = (Cut::default(), vec![vec![]; slices]);
        Self { cut, centroids, slices, merging: true, patches: 0, known: HashTable::new(), latest: vec![] }
    }

    pub fn begin(&mut self, merging: bool) {
        self.merging = merging;
        self.known.clear();
    }

    /// The number of the current support's patch in these cells.
    #[inline]
    pub fn patch(&mut self, cells: &[Cell]) -> u32 {
        if self.merging {
            let all = &self.cut.cells;
            let of = |&patch: &u32| &all[patch as usize * cells.len()..][..cells.len()];
            if let Some(&patch) = self.known.find(hash(cells), |patch| of(patch) == cells) {
                return patch;
            }
            self.known.insert_unique(hash(cells), self.patches, |patch| hash(of(patch)));
        }
        cells.iter().for_each(|&cell| self.cut.cells.push(cell));
        self.patches += 1;
        self.patches - 1
    }

    #[inline]
    pub fn add(&mut self, slice: usize, piece: Piece) {
        self.slices[slice].push(piece);
    }

    /// Ends the current support, whose pieces were counted from `origin`.
    pub fn finish(&mut self, origin: Point) {
        let (cut, sliced) = (&mut self.cut, self.slices.len() > 1);
        let first_patch = cut.patches();
        self.latest.clear();
        self.latest.resize(self.patches as usize - first_patch, usize::MAX);
        for pieces in &mut self.slices {
            let mut kept = 0;
            for i in 0..pieces.len() {
                let piece = pieces[i];
                let latest = &mut self.latest[piece.patch as usize - first_patch];
                if *latest < kept && pieces[*latest].patch == piece.patch {
                    let node = &mut pieces[*latest];
                    node.weight += piece.weight;
                    node.tilt += piece.tilt;
                    node.first = plus(node.first, piece.first);
                } else {
                    (pieces[kept], *latest) = (piece, kept);
                    kept += 1;
                }
            }
            let nodes = &pieces[..kept];
            cut.patch.extend(nodes.iter().map(|node| node.patch));
            cut.weight.extend(nodes.iter().map(|node| node.weight));
            if sliced {
                cut.tilt.extend(nodes.iter().map(|node| ((node.tilt / node.weight) as f32).clamp(-1.0, 1.0)));
            }
            if self.centroids {
                cut.centroid.extend(nodes.iter().map(|node| plus(origin, times(node.first, node.weight.recip()))));
            }
            cut.bin_ends.push(cut.weight.len());
            pieces.clear();
        }
        cut.patch_ends.push(self.patches as usize);
    }
}
