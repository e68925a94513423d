//! Discrete vectors: `theory`, DAMP against its state evolution, unrolling, and users' files.

use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::common::{Folder, metric};

fn numbers(list: &Value) -> Vec<f64> {
    let values = list.as_array().unwrap().iter();
    values.map(|value| value.as_f64().unwrap()).collect()
}

/// The references come from solving (13) of Hayakawa and Hayashi directly, in another program.
#[test]
fn theory_gives_the_optimal_slopes_and_ratios() {
    let table: [(&str, f64, &[f64]); 7] = [
        ("0.5,0.5", 0.5, &[0.0]),
        ("0.1,0.9", 0.25556, &[-0.86159]),
        ("0.2,0.8", 0.37487, &[-0.54916]),
        ("0.4,0.2,0.4", 0.6, &[0.0, 0.0]),
        ("0.1,0.8,0.1", 0.48983, &[-0.81681, 0.81681]),
        ("0.25,0.25,0.25,0.25", 0.75, &[0.0, 0.0, 0.0]),
        ("0.05,0.05,0.8,0.05,0.05", 0.50073, &[-0.83989, -0.83989, 0.83989, 0.83989]),
    ];
    let folder = Folder::new();
    for (probabilities, ratio, slopes) in table {
        let prior = &folder.json(&format!("theory --probabilities {probabilities}"))["priors"][0];
        let [soft, bayes] = ["damp", "damp-bayes"].map(|m| prior[m]["critical_ratio"].as_f64().unwrap());
        assert!((soft - ratio).abs() < 1e-5 && bayes < soft, "{probabilities}");
        let found = numbers(&prior["q"]);
        assert_eq!(found.len(), slopes.len());
        assert!(found.iter().zip(slopes).all(|(a, b)| (a - b).abs() < 1e-5));
    }
}

#[test]
fn theory_draws_a_curve_for_each_prior_of_a_config() {
    let folder = Folder::new();
    let result = folder.json("theory discrete/fig3 --out figures");
    assert_eq!(result["priors"].as_array().unwrap().len(), 2);
    let data = String::from_utf8(folder.read("figures/phase-transition.csv")).unwrap();
    assert_eq!(data.lines().count(), 1 + 5 * 49);
    for stem in ["phase-transition", "state-evolution", "fixed-point"] {
        assert!(folder.read(&format!("figures/{stem}.png")).starts_with(b"\x89PNG"));
    }
}

#[test]
fn bad_priors_and_unsuitable_methods_are_refused() {
    let folder = Folder::new();
    folder.refuses("theory --probabilities 0.5,0.6", &["sum to 1.1"]);
    folder.refuses("theory --probabilities -0.5,1.5", &["above 0"]);
    folder.refuses("theory --alphabet -1,1,1", &["symbol 1 appears twice"]);
    folder.refuses("theory --alphabet 16qam", &["16-qam"]);
    folder.refuses("theory --ratio 0", &["ratio"]);
    folder.refuses("theory reference", &["discrete"]);
    let compare = "compare discrete/fig9 --set";
    folder.refuses(&format!("{compare} scenario.probabilities=[0.5,0.5]"), &["2 probabilities for 3"]);
    folder.refuses(&format!("{compare} scenario.alphabet=[0,1,0]"), &["appears twice"]);
    folder.refuses(&format!("{compare} scenario.ratio=1.5"), &["partial DCT"]);
    folder.refuses(&format!("{compare} scenario.alphabet=[-1e-6,0,1e-6]"), &["turbo-cs", "rescale"]);
    folder.refuses("compare reference --set methods=[damp]", &["alphabet"]);
    folder.refuses(&format!("{compare} methods=[lamp]"), &["one matrix"]);
}

#[test]
fn damp_follows_state_evolution() {
    let folder = Folder::new();
    // Real and noise-free, as in Fig. 4, and then complex and noisy.
    for setting in [
        "--set scenario.unknowns=1000",
        "--set scenario.unknowns=400 --set scenario.alphabet=qpsk --set scenario.snr_db=12",
    ] {
        let results = folder.json(&format!(
            "compare discrete/fig4 {setting} --set evaluate.samples=2 \
             --set method.damp.layers=8 --set method.damp-bayes.layers=4"
        ));
        for outcome in results["points"][0]["outcomes"].as_array().unwrap() {
            let name = outcome["name"].as_str().unwrap();
            let predicted = *numbers(&outcome["predicted"]).last().unwrap();
            let measured = metric(&results, 0, name, "nmse");
            assert!((measured - predicted).abs() < 0.7, "{name}: {measured}");
        }
    }
}

#[test]
fn unrolling_beats_the_tuned_solvers_on_correlated_matrices() {
    let folder = Folder::new();
    folder.write(
        "small.toml",
        r#"methods = ["fixed", "damp-bayes", "fixed-soav", "soav"]
        scenario = { kind = "discrete", unknowns = 64, ratio = 1, alphabet = [-1, 0, 1], matrix = "correlated", snr_db = 20 }
        train = { steps = 40, batch = 32, rates = [0.03], validation = 128 }
        search = { refinements = 1 }
        evaluate = { samples = 256, by_layer = false }
        [method]
        fixed = { base = "damp-bayes", layers = 6 }
        damp-bayes = { fit = "train", layers = 6 }
        fixed-soav = { base = "soav", layers = 6 }
        soav = { fit = "train", layers = 6 }"#,
    );
    let results = folder.json("compare small.toml");
    for (fixed, unrolled) in [("fixed", "damp-bayes"), ("fixed-soav", "soav")] {
        let [before, after] = [fixed, unrolled].map(|name| metric(&results, 0, name, "ser"));
        assert!(after < 0.95 * before, "{unrolled}: {after} against {before}");
    }
}

/// Writes s.csv, whose entries are `entry(column, uniform draw)`, and y.csv. Returns the symbols.
fn write_problem(folder: &Folder, entry: impl Fn(usize, f64) -> f64) -> Vec<f64> {
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(5);
    let symbols: Vec<f64> = (0..80).map(|_| [0.0, 0.0, 0.0, 2.0][random.random_range(0..4)]).collect();
    let (mut matrix, mut measurements) = (String::new(), String::new());
    for _ in 0..70 {
        let row: Vec<f64> = (0..80).map(|column| entry(column, random.random())).collect();
        let sum: f64 = row.iter().zip(&symbols).map(|(a, b)| a * b).sum();
        matrix += &(row.iter().map(f64::to_string).collect::<Vec<_>>().join(",") + "\n");
        measurements += &format!("{sum}\n");
    }
    folder.write("s.csv", matrix);
    folder.write("y.csv", measurements);
    symbols
}

const SOLVE: &str = "solve --matrix s.csv --measurements y.csv --alphabet 0,2 \
                     --probabilities 0.75,0.25 --noise-var 0 --out x.csv --method";

#[test]
fn a_users_matrix_may_have_any_column_scaling() {
    let folder = Folder::new();
    let symbols = write_problem(&folder, |column, draw| 1e5 * (draw - 0.5) * (1 + column % 3) as f64);
    for method in ["damp", "damp-bayes", "gamp", "turbo-cs", "soav", "soav-dr"] {
        folder.json(&format!("{SOLVE} {method}"));
        let text = String::from_utf8(folder.read("x.symbols.csv")).unwrap();
        let fields = text.split([',', '\n']).filter_map(|field| field.trim().parse().ok());
        assert_eq!(fields.collect::<Vec<f64>>(), symbols, "{method}");
    }
}

#[test]
fn divergence_is_reported_as_divergence() {
    let folder = Folder::new();
    write_problem(&folder, |_, draw| draw);
    let output = folder.run(&format!("{SOLVE} damp-bayes"));
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("diverged on 1 of 1"));
    assert!(!folder.path("x.csv").exists());
}

#[test]
fn generated_qam_files_are_solved_and_scored() {
    let folder = Folder::new();
    folder.write(
        "qam.toml",
        "scenario = { kind = \"discrete\", unknowns = 32, ratio = 2, alphabet = \"16-qam\", \
         snr_db = 25, redraw = true }",
    );
    folder.json("generate qam.toml --samples 8 --out qam.npz");
    folder.write(
        "file.toml",
        r#"methods = ["damp-bayes", "soav"]
        scenario = { kind = "file", data = { file = "qam.npz" }, split = [0, 0, 1] }
        method = { damp-bayes.fit = "none", soav.fit = "none" }"#,
    );
    let results = folder.json("compare file.toml");
    for method in ["damp-bayes", "soav"] {
        assert_eq!(metric(&results, 0, method, "success"), 1.0);
    }
}
