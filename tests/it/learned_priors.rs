//! The networks that learn the channels, and the clustered scenario with its bound.

use proxfold::burn::tensor::Device;
use proxfold::{Array, Config, Model, Using, Workbench};
use serde_json::Value;

use crate::common::{Folder, metric, project};

const METHODS: [&str; 3] = ["lvamp-gmm", "lvamp-gmm-diag", "lvamp-net"];

/// Small channels, and a training set of a few hundred rows.
const SMALL: &str = "[scenario]\ndevices = 48\npilot_length = 11\nantennas = 8\nchannels = 'clustered'\n\
                     clusters = 1\nactivity = 0.12\nsnr_db = 10\n\
                     [train]\nsamples = 120\nsteps = 2\nrates = [0.01]\nbatch = 2\nvalidation = 8\n\
                     [evaluate]\nsamples = 32\nby_layer = false\n[method.lvamp-net]\npretraining = 150\nhidden = 32\n";

fn small() -> Folder {
    let folder = Folder::new();
    folder.write("small.toml", SMALL);
    folder
}

fn nmse(results: &Value, method: &str) -> f64 {
    metric(results, 0, method, "nmse")
}

fn distance(a: &Array, b: &Array, entries: usize) -> f64 {
    let sum = |term: &dyn Fn(usize) -> f64| (0..entries).map(term).sum::<f64>();
    (sum(&|at| (a.get(at) - b.get(at)).norm_sqr()) / sum(&|at| b.get(at).norm_sqr())).sqrt()
}

#[test]
fn learning_beats_vamp_and_not_the_bound_and_does_no_harm_on_white_channels() {
    let folder = small();
    let results = folder.json(
        "compare small.toml --out out \
         --set methods=[lvamp-gmm,lvamp-gmm-diag,lvamp-net,vamp,oracle-mmse,oracle-covariance]",
    );
    let bound = nmse(&results, "oracle-covariance");
    assert!(nmse(&results, "lvamp-gmm") < nmse(&results, "oracle-mmse") - 1.0);
    let white = &results["points"][0]["outcomes"][4];
    assert_eq!(white["is_mismatched"], true);
    let gap = white["scores"][0]["gap_db"].as_f64().unwrap();
    assert!((gap - (nmse(&results, "oracle-mmse") - bound)).abs() < 1e-6);

    folder.write("white.toml", SMALL.replace("channels = 'clustered'\nclusters = 1\n", ""));
    folder.json("generate white.toml --samples 32 --out white.npz");
    let solved =
        |how: &str| folder.json(&format!("solve white.npz {how} --out x.npz"))["nmse_db"].as_f64().unwrap();
    let blind = solved("--method vamp");
    for method in METHODS {
        let own = nmse(&results, method);
        assert!(bound < own && own < nmse(&results, "vamp") - 1.0, "{method}: {own} dB");
        let own = solved(&format!("--model out/models/{method}.safetensors"));
        assert!(own < blind + 0.5, "{method}: {own} dB on white channels, and vamp {blind} dB");
    }
}

#[test]
fn the_bound_meets_its_closed_forms() {
    let folder = small();
    let compare = |keys: &str| {
        folder.json(&format!(
            "compare small.toml --out out --set methods=[oracle-mmse,oracle-covariance] {keys}"
        ))
    };
    // One antenna has no direction to know.
    let results = compare("--set scenario.antennas=1 --set scenario.power_spread_db=10");
    assert!((nmse(&results, "oracle-mmse") - nmse(&results, "oracle-covariance")).abs() < 1e-3);
    // One plane wave at M antennas, in noise of variance 1 / (L · SNR), leaves an NMSE of 1 / (1 + M · L · SNR).
    let wave = "--set scenario.angular_spread_deg=0 --set scenario.array=[2,4]";
    let results = compare(&format!("{wave} --set scenario.active=1 --set evaluate.samples=2000"));
    assert!((nmse(&results, "oracle-covariance") + 10.0 * 881f64.log10()).abs() < 0.5);
    assert!((nmse(&results, "oracle-mmse") + 10.0 * 111f64.log10()).abs() < 0.5);
    // Without noise, it separates more plane waves than there are pilot symbols.
    let results = compare(&format!("{wave} --set scenario.active=20 --set scenario.snr_db=inf"));
    assert!(nmse(&results, "oracle-covariance") < -80.0 && nmse(&results, "oracle-mmse") > -10.0);
}

#[test]
fn few_rows_and_singular_covariances_give_a_smaller_model_and_a_note() {
    let folder = small();
    // Three channels, all along one line.
    folder.write("line.csv", "1,2,3,4,0,0,0,0\n-2,-4,-6,-8,0,0,0,0\n3,6,9,12,0,0,0,0\n");
    let line = SMALL.replace("channels = 'clustered'\nclusters = 1", "channel_file = 'line.csv'");
    folder.write("line.toml", line.replace("snr_db", "channel_split = [0.34, 0.33, 0.33]\nsnr_db"));
    let real =
        "--set scenario.field=real --set scenario.pilots=gaussian --set method.lvamp-net.pretraining=5";
    for method in METHODS {
        let output = folder.run(&format!("train line.toml --method {method} --layers 4 --out m {real}"));
        let notes = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && notes.contains("only 1 different"), "{method}: {notes}");
        assert!(nmse(&folder.json("eval m"), method) < 1.0);
    }
}

#[test]
fn it_runs_on_an_operator_and_at_any_thread_count() {
    let folder = small();
    let keys =
        "--set scenario.pilots=partial-dct --set scenario.matrix_free=true --set scenario.pilot_length=24";
    for method in &METHODS[..2] {
        let models = [1, 2].map(|threads| {
            folder.json(&format!(
                "train small.toml --method {method} --layers 4 --out m {keys} --threads {threads}"
            ));
            folder.read("m")
        });
        assert!(models[0] == models[1]);
        assert!(nmse(&folder.json("eval m"), method) < -8.0);
    }
}

#[test]
fn wrong_settings_are_refused() {
    let folder = small();
    let cases = [
        ("method.lvamp-gmm.array=[3,3]", "M = 8"),
        ("method.lvamp-gmm.array=line", "[rows, columns]"),
        ("method.lvamp-gmm.components=0", "components"),
        ("method.lvamp-gmm.tolerance=0.1", "tolerance"),
        ("scenario.array=[3,3]", "scenario.antennas"),
        ("scenario.clusters=0", "scenario.clusters"),
        ("scenario.field=real", "complex"),
        ("scenario.channels=gaussian", "clustered"),
        ("scenario.activity=1e-12", "no non-zero row"),
    ];
    for (key, word) in cases {
        folder.refuses(&format!("train small.toml --method lvamp-gmm --out m --set {key}"), &[word]);
    }
    folder.refuses("compare small --out out --set methods=[oracle-covariance]", &["clustered"]);
}

#[test]
fn the_stored_model_beats_the_white_oracle_whatever_the_batch_and_as_a_module() -> proxfold::Result<()> {
    let (workbench, model) = (Workbench::new(), Model::load(project("models/lvamp-gmm.safetensors"))?);
    let config = Config::load("channels/clustered")?.set("evaluate.samples", 8);
    let results = workbench.evaluate(&model, &config)?;
    let [own, white] = ["lvamp-gmm", "oracle-mmse"].map(|name| results.metric(name, "nmse").unwrap());
    assert!(own < white - 4.0, "{own} dB against {white} dB");

    let solve = |y: Array| workbench.solve_data(&model.dataset(y)?, &Using::model(&model));
    let [one, three] = [1, 3].map(|samples| workbench.generate(&config, samples).unwrap().remove(1).1);
    let alone = solve(one.clone())?.estimate;
    assert!(distance(&solve(three)?.estimate, &alone, alone.len()) < 1e-4);

    let device = Device::flex().autodiff();
    let y = one.to_signal(&device)?.require_grad();
    let found = workbench.module(&model, &device)?.forward(y.clone())?;
    assert!(distance(&Array::from_signal(found.clone())?, &alone, alone.len()) < 1e-4);
    assert!(y.grad(&found.square().sum().backward()).is_some());

    let silence = solve(Array::from_signal(one.to_signal(&Device::flex())? * 0.0)?)?;
    assert!((0..alone.len()).all(|at| silence.estimate.get(at).norm() == 0.0));
    assert!((0..silence.active.len()).all(|at| silence.active.get(at).norm() == 0.0));
    Ok(())
}
