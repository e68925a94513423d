//! Support detection by the first significant jump (Wang and Yin, "Sparse Signal Reconstruction via
//! Iterative Support Detection").

/// The value below the first gap in the sorted `magnitudes` that exceeds `share` of the largest.
/// Without such a gap it is infinite, so that no user is detected.
fn first_jump(magnitudes: &[f32], share: f32) -> f32 {
    let mut sorted = magnitudes.to_vec();
    sorted.sort_unstable_by(f32::total_cmp);
    let gap = share * sorted.last().copied().unwrap_or(0.0);
    let jump = sorted.windows(2).find(|pair| pair[1] - pair[0] > gap);
    jump.map_or(f32::INFINITY, |pair| pair[0])
}

/// Flags the users above the jump in each frame of `frame` slots, given one sample's magnitudes
/// `[slots, users]`. The flags have the same shape.
pub(super) fn detect(magnitudes: &[f32], users: usize, frame: usize, share: f32) -> Vec<bool> {
    let mut flags = Vec::with_capacity(magnitudes.len());
    for slots in magnitudes.chunks(frame * users) {
        let total = |user| slots[user..].iter().step_by(users).sum();
        let totals: Vec<f32> = (0..users).map(total).collect();
        let threshold = first_jump(&totals, share);
        let detected = totals.iter().map(|&total| total > threshold);
        flags.extend(detected.cycle().take(slots.len()));
    }
    flags
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_wide_gap_decides_and_not_the_widest() {
        assert_eq!(first_jump(&[0.0, 9.0, 0.2, 2.0, 0.1, 10.0], 0.1), 0.2);
        assert_eq!(first_jump(&[0.0; 4], 0.1), f32::INFINITY);
    }

    #[test]
    fn a_frame_pools_its_slots_and_the_last_frame_may_be_short() {
        let magnitudes = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0];
        let flags = detect(&magnitudes, 3, 2, 0.1).into_iter().map(u8::from);
        assert!(flags.eq([1, 1, 0, 1, 1, 0, 0, 0, 1]));
    }
}
