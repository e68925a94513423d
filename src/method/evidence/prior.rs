//! The prior on the rows' variances, which each sample learns from itself.
//!
//! A row is zero, or has its g on one rung of a geometric ladder. The chances of those states are
//! unknown, and are integrated out as in Pólya's urn: a state is as likely as it is common among the
//! other rows. Equal powers, a wide range of them and a tail of small rows are all within reach, and
//! naming a support of K rows on one rung costs about ln C(N, K).

/// No row is taken to be stronger than this against the noise.
const MOST_RATIO: f64 = 1e10;

#[derive(Debug, Clone)]
pub(super) struct Prior {
    /// The g of each state, ascending from 0.
    pub ratios: Vec<f64>,
    /// The rows in each state.
    counts: Vec<usize>,
    /// The state of each row.
    pub states: Vec<usize>,
}

impl Prior {
    /// All rows at zero. The more numbers a row has, the better its variance shows, so the rungs are
    /// closer and begin lower; `weight` is half that number.
    pub fn new(rows: usize, weight: f64) -> Self {
        let step = (1.2 / weight.powf(0.25)).max(0.5).exp();
        let rungs = std::iter::successors(Some(5.0 / weight.sqrt()), |ratio| Some(ratio * step));
        let ratios: Vec<f64> =
            [0.0].into_iter().chain(rungs.take_while(|&ratio| ratio <= MOST_RATIO)).collect();
        let mut counts = vec![0; ratios.len()];
        counts[0] = rows;
        Self { ratios, counts, states: vec![0; rows] }
    }

    /// The rows that the urn holds in a state before any is seen.
    fn seed(&self, state: usize) -> f64 {
        if state == 0 { 1.0 } else { 0.6 / (self.ratios.len() - 1) as f64 }
    }

    pub fn set(&mut self, row: usize, state: usize) {
        self.counts[std::mem::replace(&mut self.states[row], state)] -= 1;
        self.counts[state] += 1;
    }

    /// The log-probability of `count` given rows on one rung and all others at zero, above that of all at zero.
    pub fn of_support(&self, count: usize) -> f64 {
        let (rows, seed) = (self.states.len() as f64, self.seed(1));
        libm::lgamma(count as f64 + seed) - libm::lgamma(seed) + libm::lgamma(rows - count as f64 + 1.0)
            - libm::lgamma(rows + 1.0)
    }

    /// The same for the present states.
    pub fn log_probability(&self) -> f64 {
        let term = |(state, &count): (usize, &usize)| {
            libm::lgamma(count as f64 + self.seed(state)) - libm::lgamma(self.seed(state))
        };
        let occupied = self.counts.iter().enumerate().filter(|(_, count)| **count > 0);
        occupied.map(term).sum::<f64>() - libm::lgamma(self.states.len() as f64 + 1.0)
    }

    /// How likely a row is to be in a state, given the others, up to a common factor.
    pub fn chance(&self, row: usize, state: usize) -> f64 {
        (self.counts[state] - usize::from(self.states[row] == state)) as f64 + self.seed(state)
    }

    /// The highest state that is in use.
    pub fn top(&self) -> usize {
        self.counts.iter().rposition(|&count| count > 0).unwrap_or(0)
    }

    /// The lowest rung that reaches a g.
    pub fn reaching(&self, ratio: f64) -> usize {
        self.ratios.partition_point(|&rung| rung < ratio).clamp(1, self.ratios.len() - 1)
    }
}
