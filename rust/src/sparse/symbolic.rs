//! What can be known of a factor from the pattern alone: the order, the supernodes, and who works on which.

use super::ordering::{by_position, minimum_degree};
use super::{Lists, Pattern};
use crate::control::{Error, Result, Stop};
use crate::quadrature::Point;
use std::ops::Range;

const NONE: u32 = u32::MAX;
/// The most entries that a factor may have: 8 GB of them.
const MOST_ENTRIES: usize = 1_000_000_000;

/// Consecutive columns of the factor that share their rows. They are stored as one dense *panel*.
pub(super) struct Supernode {
    pub columns: Range<usize>,
    pub task: usize,
    /// Where its panel starts among its task's.
    pub offset: usize,
}

pub struct Symbolic {
    /// The variable of each column of the factor.
    pub(super) order: Vec<u32>,
    pub(super) supernodes: Vec<Supernode>,
    /// Each supernode's rows below its own columns.
    pub(super) rows: Lists,
    /// Beside `rows`: the place of each in the parent's *front*, which is its columns and then its rows.
    pub(super) in_parent: Vec<u32>,
    pub(super) parent: Vec<u32>,
    pub(super) children: Lists,
    /// The matrix's slots that fall in each panel, and beside them their places in it.
    pub(super) slots: Lists,
    pub(super) in_panel: Vec<u32>,
    /// The supernodes of each task: a small subtree, or one supernode above them.
    pub(super) tasks: Vec<Range<usize>>,
    /// Runs of tasks, each of which needs only earlier runs.
    pub(super) levels: Vec<Range<usize>>,
}

/// An elimination tree in postorder, with the number of entries in each column of the factor.
struct Tree {
    order: Vec<u32>,
    parent: Vec<u32>,
    counts: Vec<u32>,
}

fn ranks(order: &[u32]) -> Vec<u32> {
    let mut rank = vec![0; order.len()];
    order.iter().zip(0..).for_each(|(&i, k)| rank[i as usize] = k);
    rank
}

impl Tree {
    /// The tree of nested dissection or of minimum degree, whichever takes less work to factorise.
    fn cheapest(pattern: &Pattern, positions: &[Option<Point>], stop: &Stop) -> Result<Self> {
        let graph = pattern.graph();
        let by_degree = || Self::of(&graph, minimum_degree(pattern)?, stop);
        if positions.iter().all(Option::is_none) {
            return by_degree();
        }
        let trees = rayon::join(|| Self::of(&graph, by_position(pattern, &graph, positions, stop)?, stop), by_degree);
        stop.check()?;
        match trees {
            (Ok(first), Ok(second)) if second.work() < first.work() => Ok(second),
            (first, second) => first.or(second),
        }
    }

    fn of(graph: &Lists, order: Vec<u32>, stop: &Stop) -> Result<Self> {
        let (n, rank) = (order.len(), ranks(&order));
        let (mut parent, mut met, mut counts, mut entries) = (vec![NONE; n], vec![NONE; n], vec![1; n], n);
        for (&variable, k) in order.iter().zip(0..) {
            stop.check()?;
            for mut j in graph.of(variable as usize).iter().map(|&i| rank[i as usize]) {
                while j < k && std::mem::replace(&mut met[j as usize], k) != k {
                    (counts[j as usize], entries) = (counts[j as usize] + 1, entries + 1);
                    parent[j as usize] = parent[j as usize].min(k);
                    j = parent[j as usize];
                }
            }
            if entries > MOST_ENTRIES {
                return Err(Error::Invalid("the field is too large to factorise; use larger cells or spacing".into()));
            }
        }
        // Each subtree takes the end of the room that its parent has left.
        let above = |j: usize| (parent[j] as usize).min(n);
        let (mut sizes, mut room, mut place) = (vec![1; n + 1], vec![n as u32; n + 1], vec![0; n]);
        (0..n).for_each(|j| sizes[above(j)] += sizes[j]);
        for j in (0..n).rev() {
            (place[j], room[j]) = (room[above(j)] - 1, room[above(j)] - 1);
            room[above(j)] -= sizes[j];
        }
        let earlier = ranks(&place);
        let moved = |values: &[u32]| earlier.iter().map(|&j| values[j as usize]).collect::<Vec<_>>();
        let parent = moved(&parent).iter().map(|&j| *place.get(j as usize).unwrap_or(&NONE)).collect();
        Ok(Self { order: moved(&order), parent, counts: moved(&counts) })
    }

    fn work(&self) -> f64 {
        self.counts.iter().map(|&count| f64::from(count).powi(2)).sum()
    }

    /// Columns are joined where that stores few zeros, or where a panel would be too thin for dense kernels.
    fn supernodes(&self) -> Vec<Range<usize>> {
        let (mut found, mut j): (Vec<(Range<usize>, usize)>, _) = (vec![], 0);
        while j < self.order.len() {
            let mut columns = j..j + 1;
            while self.parent[j] == j as u32 + 1 && self.counts[j] == self.counts[j + 1] + 1 {
                (j, columns.end) = (j + 1, j + 2);
            }
            let mut filled: usize = self.counts[columns.clone()].iter().map(|&count| count as usize).sum();
            while let Some((last, theirs)) = found.pop_if(|(last, theirs)| {
                let width = last.len() + columns.len();
                let stored = width * (width - 1) / 2 + width * self.counts[j] as usize;
                let zeros = 1.0 - (filled + *theirs) as f64 / stored as f64;
                let allowed = [(6, 0.9), (16, 0.45), (48, 0.15)].iter().find(|(most, _)| width <= *most);
                self.parent[last.end - 1] as usize <= j && zeros < allowed.map_or(0.04, |(_, share)| *share)
            }) {
                (columns.start, filled) = (last.start, filled + theirs);
            }
            found.push((columns, filled));
            j += 1;
        }
        found.into_iter().map(|(columns, _)| columns).collect()
    }
}

impl Symbolic {
    /// Analyses a pattern. `positions` says where the variables lie, if anywhere. Any variables past them are borders.
    pub fn new(pattern: &Pattern, positions: &[Option<Point>], stop: &Stop) -> Result<Self> {
        let tree = Tree::cheapest(pattern, positions, stop)?;
        let (columns, rank) = (tree.supernodes(), ranks(&tree.order));
        let owner: Vec<u32> =
            columns.iter().zip(0..).flat_map(|(columns, s)| columns.clone().map(move |_| s)).collect();
        let parent: Vec<u32> =
            columns.iter().map(|columns| *owner.get(tree.parent[columns.end - 1] as usize).unwrap_or(&NONE)).collect();
        let families = parent.iter().enumerate().filter(|(_, up)| **up != NONE).map(|(s, &up)| (up as usize, s));
        let children = Lists::gather(columns.len(), families);
        let entries: Vec<[u32; 2]> =
            pattern.entries().map(|(i, j)| [rank[i].max(rank[j]), rank[i].min(rank[j])]).collect();
        let homes = entries.iter().enumerate().map(|(slot, entry)| (owner[entry[1] as usize] as usize, slot));
        let slots = Lists::gather(columns.len(), homes);

        let (mut rows, mut in_parent, mut in_panel) = (Lists::default(), vec![], Vec::with_capacity(entries.len()));
        let (mut met, mut in_front, mut below) = (vec![NONE; rank.len()], vec![0; rank.len()], vec![]);
        for (s, columns) in columns.iter().enumerate() {
            stop.check()?;
            let own = || slots.of(s).iter().map(|&slot| entries[slot as usize]);
            let inherited = children.of(s).iter().flat_map(|&child| rows.of(child as usize)).copied();
            below.extend(own().map(|[i, _]| i).chain(inherited).filter(|&i| {
                i as usize >= columns.end && std::mem::replace(&mut met[i as usize], s as u32) != s as u32
            }));
            below.sort_unstable();
            columns.clone().chain(below.iter().map(|&i| i as usize)).zip(0..).for_each(|(i, k)| in_front[i] = k);
            let height = (columns.len() + below.len()) as u32;
            in_panel.extend(own().map(|[i, j]| in_front[j as usize] * height + in_front[i as usize]));
            rows.push(below.drain(..));
            in_parent.resize(rows.members.len(), 0);
            for k in children.of(s).iter().flat_map(|&child| rows.range(child as usize)) {
                in_parent[k] = in_front[rows.members[k] as usize];
            }
        }
        let supernodes = columns.into_iter().map(|columns| Supernode { columns, task: 0, offset: 0 }).collect();
        let (order, tasks, levels) = (tree.order, vec![], vec![]);
        Ok(Self { order, supernodes, rows, in_parent, parent, children, slots, in_panel, tasks, levels }.scheduled())
    }

    fn scheduled(mut self) -> Self {
        let count = self.supernodes.len();
        let (mut work, mut first): (Vec<f64>, Vec<usize>) = (vec![0.0; count], (0..count).collect());
        let mut total = 0.0;
        for s in 0..count {
            let (width, rows) = self.shape(s);
            let own = (width + 20) as f64 * ((width + rows + 10) as f64).powi(2);
            (work[s], total) = (work[s] + own, total + own);
            if self.parent[s] != NONE {
                let up = self.parent[s] as usize;
                (work[up], first[up]) = (work[up] + work[s], first[up].min(first[s]));
            }
        }
        let is_large = |s: usize| work[s] > (total / 24.0).max(5e5);
        let (mut height, mut tasks) = (vec![0; count], vec![]);
        for s in 0..count {
            if is_large(s) {
                height[s] = 1 + self.children.of(s).iter().map(|&child| height[child as usize]).max().unwrap_or(0);
                tasks.push((height[s], s..s + 1));
            } else if self.parent[s] == NONE || is_large(self.parent[s] as usize) {
                tasks.push((0, first[s]..s + 1));
            }
        }
        tasks.sort_by_key(|(height, _)| *height);
        for level in tasks.chunk_by(|a, b| a.0 == b.0) {
            self.levels.push(self.tasks.len()..self.tasks.len() + level.len());
            self.tasks.extend(level.iter().map(|(_, supernodes)| supernodes.clone()));
        }
        for (task, (_, supernodes)) in tasks.into_iter().enumerate() {
            let mut offset = 0;
            for s in supernodes {
                (self.supernodes[s].task, self.supernodes[s].offset) = (task, offset);
                offset = self.panel(s).end;
            }
        }
        self
    }

    /// A supernode's number of columns, and of rows below them.
    #[inline]
    pub(super) fn shape(&self, s: usize) -> (usize, usize) {
        (self.supernodes[s].columns.len(), self.rows.range(s).len())
    }

    /// Where a supernode's panel lies among its task's.
    #[inline]
    pub(super) fn panel(&self, s: usize) -> Range<usize> {
        let ((width, rows), offset) = (self.shape(s), self.supernodes[s].offset);
        offset..offset + width * (width + rows)
    }

    pub fn size(&self) -> usize {
        self.order.len()
    }

    /// How many numbers a factor stores.
    pub fn stored(&self) -> usize {
        self.tasks.iter().map(|task| self.panel(task.end - 1).end).sum()
    }
}
