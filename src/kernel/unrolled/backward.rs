//! The backward pass of one sample.

use super::{Coefficients, Plan, dots, norm, shrink_factor};
use crate::kernel::simd::LINE;

/// What the forward pass keeps: each layer's new support, and V, U and X − X_previous on it.
#[derive(Debug, Default)]
pub(super) struct Tape {
    rows: Vec<u32>,
    values: Vec<f32>,
    /// Where each layer's rows end.
    ends: Vec<usize>,
}

impl Tape {
    #[inline(always)]
    pub fn push(&mut self, row: u32, [v, u, difference]: [&[f32]; 3]) {
        self.rows.push(row);
        self.values.extend_from_slice(v);
        self.values.extend_from_slice(u);
        self.values.extend_from_slice(difference);
    }

    pub fn end_layer(&mut self) {
        self.ends.push(self.rows.len());
    }

    /// Empties the tape and keeps its memory.
    pub fn clear(&mut self) {
        self.rows.clear();
        self.values.clear();
        self.ends.clear();
    }

    /// The tape's entries for the support of X after `depth` layers.
    fn entries(&self, depth: usize) -> std::ops::Range<usize> {
        let end = |depth: usize| depth.checked_sub(1).map_or(0, |layer| self.ends[layer]);
        end(depth.saturating_sub(1))..end(depth)
    }
}

#[inline(always)]
fn add_scaled(sum: &mut [f32], factor: f32, values: &[f32]) {
    let values = &values[..sum.len()];
    for at in 0..sum.len() {
        sum[at] += factor * values[at];
    }
}

/// Takes the gradient of a row of X back through the shrinkage of `v` into `out`, and returns its
/// contributions to the gradients of θ and κ.
#[inline(always)]
fn through_shrinkage<const GROUPS: usize>(
    v: &[f32],
    gradient: &[f32],
    threshold: f32,
    concavity: f32,
    out: &mut [f32],
) -> [f32; 2] {
    let (energies, projections) = (dots::<GROUPS>(v, v), dots::<GROUPS>(v, gradient));
    let (mut factors, mut radial, mut result) = ([0.0; GROUPS], [0.0; GROUPS], [0.0; 2]);
    for group in 0..GROUPS {
        let norm = norm(energies[group]);
        factors[group] = shrink_factor(norm, threshold, concavity);
        if factors[group] > 0.0 && factors[group] < 1.0 {
            let slope = projections[group] / (1.0 - concavity);
            radial[group] = slope * threshold / (norm * norm * norm);
            result = [result[0] - slope / norm, result[1] + slope * factors[group]];
        }
    }
    for line in 0..v.len() {
        out[line] = factors[line % GROUPS] * gradient[line] + radial[line % GROUPS] * v[line];
    }
    result
}

impl Plan {
    /// From the gradient of the last X, `[M, P, N]`, finds those of the coefficients of the layers
    /// from `first` on and, if asked, adds that of Y to `measurements`, `[M, P, L]`.
    pub(super) fn backward(
        &self,
        tape: &Tape,
        layers: &[Coefficients],
        first: usize,
        output: &[f32],
        measurements: Option<&mut [f32]>,
    ) -> Vec<Coefficients> {
        // Constant widths unroll the loops over a row, as in the forward pass.
        match (self.form.groups, self.form.lines) {
            (1, 1) => self.backward_with::<1>(tape, layers, first, output, measurements, 1),
            (1, 12) => self.backward_with::<1>(tape, layers, first, output, measurements, 12),
            (1, lines) => self.backward_with::<1>(tape, layers, first, output, measurements, lines),
            (_, lines) => self.backward_with::<2>(tape, layers, first, output, measurements, lines),
        }
    }

    #[inline(always)]
    fn backward_with<const GROUPS: usize>(
        &self,
        tape: &Tape,
        layers: &[Coefficients],
        first: usize,
        output: &[f32],
        mut measurements: Option<&mut [f32]>,
        lines: usize,
    ) -> Vec<Coefficients> {
        let (devices, length) = (self.devices(), self.pilot_length());
        let width = lines.next_multiple_of(LINE);

        // By rows: the gradient of the layer's output, and what is known of that of its input.
        let (mut after, mut before) = (vec![0.0; devices * lines], vec![0.0; devices * lines]);
        for row in tape.rows[tape.entries(layers.len())].iter().map(|&row| row as usize) {
            (0..lines).for_each(|line| after[row * lines + line] = output[line * devices + row]);
        }
        let every_pilot: Vec<u32> = (0..length as u32).collect();
        let (mut moved, mut spread, mut residual) = (Vec::new(), Vec::new(), Vec::new());
        let mut gradients = vec![[0.0; 4]; layers.len()];
        for (layer, &[step, threshold, concavity, momentum]) in layers.iter().enumerate().skip(first).rev() {
            let entries = tape.entries(layer + 1);
            let (rows, inputs) = (&tape.rows[entries.clone()], &tape.rows[tape.entries(layer)]);
            let kept = tape.values[3 * lines * entries.start..].chunks_exact(3 * lines);
            moved.resize(rows.len() * width, 0.0);
            for ((&row, kept), out) in rows.iter().zip(kept).zip(moved.chunks_exact_mut(width)) {
                let out = &mut out[..lines];
                let [by_threshold, by_concavity] = through_shrinkage::<GROUPS>(
                    &kept[..lines],
                    &after[row as usize * lines..][..lines],
                    threshold,
                    concavity,
                    out,
                );
                let terms = [
                    dots::<1>(out, &kept[lines..])[0],
                    by_threshold,
                    by_concavity,
                    dots::<1>(out, &kept[2 * lines..])[0],
                ];
                gradients[layer].iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
            }
            // `after` is done with, and now collects the gradient of the X before the input.
            after.fill(0.0);
            for (&row, moved) in rows.iter().zip(moved.chunks_exact(width)) {
                let at = row as usize * lines;
                let (input, earlier, moved) =
                    (&mut before[at..][..lines], &mut after[at..][..lines], &moved[..lines]);
                add_scaled(input, 1.0 + momentum, moved);
                add_scaled(earlier, -momentum, moved);
            }
            let gram = self
                .gram
                .as_ref()
                .filter(|_| rows.len() * inputs.len() <= (rows.len() + inputs.len()) * length);
            if measurements.is_some() || (gram.is_none() && layer > first) {
                residual.resize(length * width, 0.0);
                self.weights.adjoint_gather(self.set, rows, &moved, &every_pilot, &mut residual, width);
            }
            for (at, sum) in measurements.iter_mut().flat_map(|all| all.iter_mut().enumerate()) {
                *sum += step * residual[at % length * width + at / length];
            }
            if layer > first {
                spread.resize(inputs.len() * width, 0.0);
                match gram {
                    Some(gram) => gram.adjoint_gather(self.set, rows, &moved, inputs, &mut spread, width),
                    None => self.sensing.adjoint_gather(
                        self.set,
                        &every_pilot,
                        &residual,
                        inputs,
                        &mut spread,
                        width,
                    ),
                }
                for (&row, spread) in inputs.iter().zip(spread.chunks_exact(width)) {
                    add_scaled(&mut before[row as usize * lines..][..lines], -step, spread);
                }
            }
            std::mem::swap(&mut after, &mut before);
        }
        gradients
    }
}
