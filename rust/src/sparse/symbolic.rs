//! What can be known of a factor from the pattern alone: the order, the supernodes, and the threads' tasks.

use super::ordering::{by_degree_with_hubs_last, by_position, minimum_degree};
use super::{Lists, Pattern, Period};
use crate::control::{Error, Result, Stop};
use crate::quadrature::Point;
use std::ops::Range;

/// Stands for no index, as for the parent of a root.
const NONE: u32 = u32::MAX;
/// The most entries that a factor may have: they take 8 GB, and a failed allocation would end the process.
const MAX_FACTOR_ENTRIES: usize = 1_000_000_000;
/// Relaxed amalgamation: a supernode up to each of these widths may store this share of zeros. Dense kernels are slow
/// on thin panels, so those may waste more. The values are empirical.
const MAX_ZERO_SHARE_BY_WIDTH: [(usize, f64); 3] = [(6, 0.9), (16, 0.45), (48, 0.15)];
/// The share of zeros that any wider supernode may store.
const MAX_ZERO_SHARE_WHEN_WIDE: f64 = 0.04;
/// A supernode's work is taken as its width times its height squared, with these added to the two. They stand for the
/// overheads that dominate in small fronts. They are empirical, and affect only how work is shared among threads.
const WIDTH_OVERHEAD: usize = 20;
const HEIGHT_OVERHEAD: usize = 10;
/// A subtree is split if it holds more than one part in this many of the work. That gives each of a few threads several
/// tasks. It is fixed, so that the tasks do not depend on the number of threads.
const TARGET_TASK_COUNT: f64 = 24.0;
/// A subtree with less work than this is never split. The value is empirical: it is about what waking a thread costs.
const MIN_SPLIT_WORK: f64 = 5e5;

/// Consecutive columns of the factor that share their rows. They are stored as one dense *panel*.
pub(super) struct Supernode {
    pub columns: Range<usize>,
    /// The task that factorises it.
    pub task: usize,
    /// Where its panel starts among its task's.
    pub offset: usize,
}

/// The symbolic analysis of a pattern. Supernodes are numbered in postorder, so children come before their parent.
pub struct Symbolic {
    /// The variable of each column of the factor.
    pub(super) order: Vec<u32>,
    pub(super) supernodes: Vec<Supernode>,
    /// Each supernode's rows below its own columns.
    pub(super) rows: Lists,
    /// For each member of `rows`, its index in the parent's *front*, which is the parent's columns and then its rows.
    pub(super) in_parent: Vec<u32>,
    /// Each supernode's parent in the elimination tree.
    pub(super) parent: Vec<u32>,
    pub(super) children: Lists,
    /// The matrix's slots that fall in each panel.
    pub(super) slots: Lists,
    /// For each member of `slots`, its index in its panel.
    pub(super) in_panel: Vec<u32>,
    /// The supernodes of each task: a small subtree, or one supernode above them.
    pub(super) tasks: Vec<Range<usize>>,
    /// Runs of tasks that can be done in parallel. Each run needs only earlier runs.
    pub(super) levels: Vec<Range<usize>>,
}

/// An elimination tree in postorder, with the number of entries in each column of the factor.
struct Tree {
    order: Vec<u32>,
    parent: Vec<u32>,
    counts: Vec<u32>,
}

/// Inverts a permutation.
fn ranks(order: &[u32]) -> Vec<u32> {
    let mut rank = vec![0; order.len()];
    order.iter().zip(0..).for_each(|(&i, k)| rank[i as usize] = k);
    rank
}

impl Tree {
    /// The tree of nested dissection or of minimum degree, whichever takes less work to factorise.
    fn cheapest(
        pattern: &Pattern,
        positions: &[Option<Point>],
        periods: &[Option<Period>],
        stop: &Stop,
    ) -> Result<Self> {
        let graph = pattern.graph();
        if positions.iter().all(Option::is_none) {
            return Self::of(&graph, by_degree_with_hubs_last(pattern, &graph)?, stop);
        }
        let by_degree = || Self::of(&graph, minimum_degree(pattern)?, stop);
        let trees =
            rayon::join(|| Self::of(&graph, by_position(pattern, &graph, positions, periods, stop)?, stop), by_degree);
        stop.check()?;
        match trees {
            (Ok(first), Ok(second)) if second.work() < first.work() => Ok(second),
            (first, second) => first.or(second),
        }
    }

    /// Builds the tree for an order of elimination, by walking each row's subtree, and renumbers it in postorder.
    fn of(graph: &Lists, order: Vec<u32>, stop: &Stop) -> Result<Self> {
        let (n, rank) = (order.len(), ranks(&order));
        let (mut parent, mut last_seen_in, mut counts, mut entries) = (vec![NONE; n], vec![NONE; n], vec![1; n], n);
        for (&variable, k) in order.iter().zip(0..) {
            stop.check()?;
            for mut j in graph.of(variable as usize).iter().map(|&i| rank[i as usize]) {
                while j < k && std::mem::replace(&mut last_seen_in[j as usize], k) != k {
                    (counts[j as usize], entries) = (counts[j as usize] + 1, entries + 1);
                    parent[j as usize] = parent[j as usize].min(k);
                    j = parent[j as usize];
                }
            }
            if entries > MAX_FACTOR_ENTRIES {
                return Err(Error::Invalid("the field is too large to factorise; use larger cells or spacing".into()));
            }
        }
        // Postorder, from the roots down: each subtree takes the last of the numbers that its parent has not given out.
        let parent_or_end = |j: usize| (parent[j] as usize).min(n);
        let (mut sizes, mut free_end, mut postorder) = (vec![1; n + 1], vec![n as u32; n + 1], vec![0; n]);
        (0..n).for_each(|j| sizes[parent_or_end(j)] += sizes[j]);
        for j in (0..n).rev() {
            (postorder[j], free_end[j]) = (free_end[parent_or_end(j)] - 1, free_end[parent_or_end(j)] - 1);
            free_end[parent_or_end(j)] -= sizes[j];
        }
        let old_index = ranks(&postorder);
        let renumbered = |values: &[u32]| old_index.iter().map(|&j| values[j as usize]).collect::<Vec<_>>();
        let parent = renumbered(&parent).iter().map(|&j| *postorder.get(j as usize).unwrap_or(&NONE)).collect();
        Ok(Self { order: renumbered(&order), parent, counts: renumbered(&counts) })
    }

    /// The floating-point work of a factorisation, up to a constant factor.
    fn work(&self) -> f64 {
        self.counts.iter().map(|&count| f64::from(count).powi(2)).sum()
    }

    /// Groups the columns into supernodes. Columns with the same rows are joined, and then each group takes in the
    /// children just before it, while that stores few enough zeros.
    fn supernodes(&self) -> Vec<Range<usize>> {
        let (mut found, mut j): (Vec<(Range<usize>, usize)>, _) = (vec![], 0);
        while j < self.order.len() {
            let mut columns = j..j + 1;
            while self.parent[j] == j as u32 + 1 && self.counts[j] == self.counts[j + 1] + 1 {
                (j, columns.end) = (j + 1, j + 2);
            }
            let mut nonzeros: usize = self.counts[columns.clone()].iter().map(|&count| count as usize).sum();
            while let Some((last, last_nonzeros)) = found.pop_if(|(last, last_nonzeros)| {
                let width = last.len() + columns.len();
                let stored = width * (width - 1) / 2 + width * self.counts[j] as usize;
                let zeros = 1.0 - (nonzeros + *last_nonzeros) as f64 / stored as f64;
                let allowed = MAX_ZERO_SHARE_BY_WIDTH.iter().find(|(max_width, _)| width <= *max_width);
                self.parent[last.end - 1] as usize <= j
                    && zeros < allowed.map_or(MAX_ZERO_SHARE_WHEN_WIDE, |(_, share)| *share)
            }) {
                (columns.start, nonzeros) = (last.start, nonzeros + last_nonzeros);
            }
            found.push((columns, nonzeros));
            j += 1;
        }
        found.into_iter().map(|(columns, _)| columns).collect()
    }
}

impl Symbolic {
    /// Analyses a pattern. `positions` says where the variables lie, if anywhere. Any variables past them are borders.
    pub fn new(pattern: &Pattern, positions: &[Option<Point>], stop: &Stop) -> Result<Self> {
        Self::with_periods(pattern, positions, &[], stop)
    }

    /// As [`Symbolic::new`], where some of the positioned variables also belong to one of several `periods`.
    pub fn with_periods(
        pattern: &Pattern,
        positions: &[Option<Point>],
        periods: &[Option<Period>],
        stop: &Stop,
    ) -> Result<Self> {
        let tree = Tree::cheapest(pattern, positions, periods, stop)?;
        let (columns, rank) = (tree.supernodes(), ranks(&tree.order));
        let owner: Vec<u32> =
            columns.iter().zip(0..).flat_map(|(columns, s)| columns.clone().map(move |_| s)).collect();
        let parent: Vec<u32> =
            columns.iter().map(|columns| *owner.get(tree.parent[columns.end - 1] as usize).unwrap_or(&NONE)).collect();
        let child_links = parent.iter().enumerate().filter(|(_, up)| **up != NONE).map(|(s, &up)| (up as usize, s));
        let children = Lists::gather(columns.len(), child_links);
        let entries: Vec<[u32; 2]> =
            pattern.entries().map(|(i, j)| [rank[i].max(rank[j]), rank[i].min(rank[j])]).collect();
        let slot_owners = entries.iter().enumerate().map(|(slot, entry)| (owner[entry[1] as usize] as usize, slot));
        let slots = Lists::gather(columns.len(), slot_owners);

        // A supernode's rows are those of the matrix's entries in its columns, and those that its children pass up.
        let (mut rows, mut in_parent, mut in_panel) = (Lists::default(), vec![], Vec::with_capacity(entries.len()));
        let (mut last_seen_in, mut in_front, mut below) = (vec![NONE; rank.len()], vec![0; rank.len()], vec![]);
        for (s, columns) in columns.iter().enumerate() {
            stop.check()?;
            let in_columns = || slots.of(s).iter().map(|&slot| entries[slot as usize]);
            let inherited = children.of(s).iter().flat_map(|&child| rows.of(child as usize)).copied();
            below.extend(in_columns().map(|[i, _]| i).chain(inherited).filter(|&i| {
                i as usize >= columns.end && std::mem::replace(&mut last_seen_in[i as usize], s as u32) != s as u32
            }));
            below.sort_unstable();
            columns.clone().chain(below.iter().map(|&i| i as usize)).zip(0..).for_each(|(i, k)| in_front[i] = k);
            let height = (columns.len() + below.len()) as u32;
            in_panel.extend(in_columns().map(|[i, j]| in_front[j as usize] * height + in_front[i as usize]));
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

    /// Divides the supernodes into tasks and the tasks into levels, and lays out each task's panels.
    fn scheduled(mut self) -> Self {
        let count = self.supernodes.len();
        // The work in the subtree of each supernode, and the first supernode of that subtree.
        let (mut work, mut first): (Vec<f64>, Vec<usize>) = (vec![0.0; count], (0..count).collect());
        let mut total = 0.0;
        for s in 0..count {
            let (width, rows) = self.shape(s);
            let alone = (width + WIDTH_OVERHEAD) as f64 * ((width + rows + HEIGHT_OVERHEAD) as f64).powi(2);
            (work[s], total) = (work[s] + alone, total + alone);
            if self.parent[s] != NONE {
                let up = self.parent[s] as usize;
                (work[up], first[up]) = (work[up] + work[s], first[up].min(first[s]));
            }
        }
        let is_large = |s: usize| work[s] > (total / TARGET_TASK_COUNT).max(MIN_SPLIT_WORK);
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

    /// The number of variables, with the borders.
    pub fn size(&self) -> usize {
        self.order.len()
    }

    /// The floating-point operations of one factorisation.
    pub fn work(&self) -> f64 {
        let cubed = |size: usize| (size as f64).powi(3);
        (0..self.supernodes.len())
            .map(|s| self.shape(s))
            .map(|(width, rows)| (cubed(width + rows) - cubed(rows)) / 3.0)
            .sum()
    }

    /// How many numbers a factor stores.
    pub fn stored(&self) -> usize {
        self.tasks.iter().map(|task| self.panel(task.end - 1).end).sum()
    }
}
