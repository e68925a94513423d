//! What the forward pass of one sample keeps for the backward pass.

use std::ops::Range;

use super::guard::Shortened;
use super::rows::width;
use crate::kernel::simd::{Aligned, LINE, gather_rows};

/// Rows of X with three vectors on each, layer after layer.
#[derive(Debug, Default)]
pub(super) struct Entries {
    pub rows: Vec<u32>,
    /// `[entry][3][width]`.
    values: Aligned,
}

#[derive(Debug, Default)]
pub(super) struct Tape {
    /// The rows that survived the shrinkage, with V, U and X − X_previous.
    pub shrunk: Entries,
    /// The rows of each shortened layer's output, with D, G D and U.
    pub moves: Entries,
    pub layers: Vec<Taped>,
}

/// One layer's part of the tape.
#[derive(Debug)]
pub(super) struct Taped {
    pub shrunk: Range<usize>,
    pub moves: Range<usize>,
    pub shortened: Option<Shortened>,
}

impl Entries {
    /// Room for the vectors of `count` more entries, whose rows the caller then adds.
    #[inline(always)]
    pub fn room(&mut self, count: usize, width: usize) -> &mut [f32] {
        let (start, size) = (3 * width * self.rows.len(), 3 * width * count);
        self.values.grow(start + size);
        &mut self.values[start..][..size]
    }

    /// Adds `rows`, which lie side by side in three signals of `lines` lines that are `stride` apart.
    #[inline(always)]
    pub fn push_lines(&mut self, rows: &[u32], signals: [&[f32]; 3], [lines, stride]: [usize; 2]) {
        let width = width(lines);
        let room = self.room(rows.len(), width);
        room.chunks_exact_mut(width).for_each(|row| row[width - LINE..].fill(0.0));
        for (at, signal) in signals.into_iter().enumerate() {
            gather_rows(signal, [lines, stride], room[at * width..].chunks_mut(3 * width).enumerate());
        }
        self.rows.extend_from_slice(rows);
    }

    /// These entries' rows, and their vectors.
    #[inline(always)]
    pub fn get(&self, entries: &Range<usize>, width: usize) -> (&[u32], &[f32]) {
        (&self.rows[entries.clone()], &self.values[3 * width * entries.start..3 * width * entries.end])
    }
}

impl Tape {
    pub fn end_layer(&mut self) {
        let (first, moves) = (self.layers.last().map_or(0, |last| last.shrunk.end), self.moves.rows.len());
        self.layers.push(Taped {
            shrunk: first..self.shrunk.rows.len(),
            moves: moves..moves,
            shortened: None,
        });
    }

    /// Gives the moves pushed since `end_layer` to that layer.
    pub fn shorten(&mut self, shortened: Shortened) {
        if let Some(last) = self.layers.last_mut() {
            (last.moves.end, last.shortened) = (self.moves.rows.len(), Some(shortened));
        }
    }

    /// Empties the tape and keeps its memory.
    pub fn clear(&mut self) {
        self.shrunk.rows.clear();
        self.moves.rows.clear();
        self.layers.clear();
    }

    /// The support of X after `depth` layers.
    pub fn support(&self, depth: usize) -> &[u32] {
        match depth.checked_sub(1).map(|layer| &self.layers[layer]) {
            None => &[],
            Some(Taped { shortened: None, shrunk, .. }) => &self.shrunk.rows[shrunk.clone()],
            Some(Taped { moves, .. }) => &self.moves.rows[moves.clone()],
        }
    }
}
