//! The library's options as flags.

use clap::builder::PossibleValue;
use clap::{ArgMatches, Args, Command, FromArgMatches, ValueEnum};

use crate::{Backend, DataFiles, SnapshotAxis, SnapshotFiles, Split};

/// The library writes "option `one_based`" or "option `layout = TLM`", where users here need the flag.
pub(super) fn respelt(message: &str) -> String {
    let mut pieces = message.split("option `");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        let (name, rest) = piece.split_at(piece.find(['`', ' ']).unwrap_or(0));
        let rest = rest.strip_prefix(" =").unwrap_or(rest);
        format!("{text}`--{}{rest}", name.replace('_', "-"))
    })
}

macro_rules! values {
    ($kind:ty { $($variant:ident => $name:literal $help:literal),+ }) => {
        impl ValueEnum for $kind {
            fn value_variants<'a>() -> &'a [Self] {
                &[$(Self::$variant),+]
            }

            fn to_possible_value(&self) -> Option<PossibleValue> {
                Some(match self { $(Self::$variant => PossibleValue::new($name).help($help)),+ })
            }
        }
    };
}

values!(Backend {
    Flex => "flex" "Burn's CPU backend",
    Ndarray => "ndarray" "Burn's older CPU backend",
    Wgpu => "wgpu" "A GPU, through Vulkan, Metal or DirectX. Needs the cargo feature `wgpu`"
});
values!(Split {
    Train => "train" "The samples that networks learn from",
    Validation => "validation" "The samples that choices are made on",
    Test => "test" "The samples that results are reported on"
});
values!(SnapshotAxis { Rows => "rows" "The first axis", Columns => "columns" "The second axis" });

const HEADING: &str = "Your own arrays";

#[derive(Args)]
#[command(about = None, long_about = None)]
struct DataFlags {
    /// The pilots or sensing matrix, L×N (usual names: S, A, Phi, D, H)
    #[arg(long, value_name = "FILE:NAME", help_heading = HEADING)]
    matrix: Option<String>,
    /// The measurements, T×L×M or as --layout says (usual name: Y)
    #[arg(long, value_name = "FILE:NAME", help_heading = HEADING)]
    measurements: Option<String>,
    /// The true signals, ordered like the measurements, or `none` (usual name: X)
    #[arg(long, value_name = "FILE:NAME", help_heading = HEADING)]
    truth: Option<String>,
    /// The channel covariances, N×M×M (usual name: R)
    #[arg(long, value_name = "FILE:NAME", help_heading = HEADING)]
    covariances: Option<String>,
    /// The noise variance of one measurement, in place of the file's `noise_var`
    #[arg(long, value_name = "VARIANCE", allow_negative_numbers = true, help_heading = HEADING)]
    noise_var: Option<f64>,
    /// The symbols of a discrete signal: an array, or a list such as -1,0,1
    #[arg(long, value_name = "LIST", allow_hyphen_values = true, help_heading = HEADING)]
    alphabet: Option<String>,
    /// The probability of each symbol: an array, or a list such as 0.1,0.8,0.1
    #[arg(long, value_name = "LIST", help_heading = HEADING)]
    probabilities: Option<String>,
    /// The axis order of the measurements, from T (samples), L (measurements) and M (columns):
    /// TLM, LMT, LT, TL, LM and so on
    #[arg(long, value_name = "AXES", help_heading = HEADING)]
    layout: Option<String>,
}

impl Args for DataFiles {
    fn augment_args(command: Command) -> Command {
        DataFlags::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        DataFlags::augment_args_for_update(command)
    }
}

impl FromArgMatches for DataFiles {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut files = Self::default();
        files.update_from_arg_matches(matches).map(|()| files)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        let given = DataFlags::from_arg_matches(matches)?;
        self.noise_var = given.noise_var.or(self.noise_var);
        for (field, value) in [
            (&mut self.matrix, given.matrix),
            (&mut self.measurements, given.measurements),
            (&mut self.truth, given.truth),
            (&mut self.covariances, given.covariances),
            (&mut self.alphabet, given.alphabet),
            (&mut self.probabilities, given.probabilities),
            (&mut self.layout, given.layout),
        ] {
            *field = value.or(field.take());
        }
        Ok(())
    }
}

#[derive(Args, Clone)]
#[command(about = None, long_about = None, next_help_heading = "Snapshots from a file")]
pub(super) struct SnapshotFlags {
    /// The antennas that were sampled: one list, or an array shaped like Y [default: `selected`]
    #[arg(long, value_name = "FILE[:NAME]")]
    selected: Option<String>,
    /// Sketch matrices: [m, M], or [snapshots, m, M] [default: `B`]
    #[arg(long, value_name = "FILE[:NAME]", conflicts_with = "selected")]
    sketch: Option<String>,
    /// The antenna indices count from 1, as in MATLAB
    #[arg(long)]
    one_based: bool,
    /// Where a matrix Y has its snapshots [default: rows, if they fit]
    #[arg(long, value_enum, value_name = "AXIS")]
    snapshots_in: Option<SnapshotAxis>,
    /// The noise variance of one entry of Y; 0 for none [default: `noise_var`]
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
    noise_var: Option<f64>,
}

impl From<SnapshotFlags> for SnapshotFiles {
    fn from(SnapshotFlags { selected, sketch, one_based, snapshots_in, noise_var }: SnapshotFlags) -> Self {
        Self { selected, sketch, one_based, snapshots_in, noise_var }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn options_become_flags() {
        let message = "add option `layout = LT` for 3 samples, or option `one_based`; `option` stays";
        assert_eq!(
            super::respelt(message),
            "add `--layout LT` for 3 samples, or `--one-based`; `option` stays"
        );
    }
}
