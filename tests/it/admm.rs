//! The ADMM solvers and their scenarios, through the binary.

use crate::common::{Folder, metric};

const SMALL: &str = "[scenario]\nkind = \"correlated\"\ndevices = 40\npilot_length = 12\n\
                     antennas = 2\nactive = 3\npaths = 10\nsnr_db = 25\n";

/// A folder with `small.toml` and 16 of its samples in `data.npz`.
fn small() -> Folder {
    let folder = Folder::new();
    folder.write("small.toml", SMALL);
    folder.json("generate small.toml --out data.npz --samples 16");
    folder
}

#[test]
fn default_constants_come_close_to_the_oracles_on_a_file() {
    let folder = Folder::new();
    folder.json("generate correlated/paper --out data.npz --samples 36");
    let bare = "matrix = \"data.npz:S\", measurements = \"data.npz:Y\", truth = \"data.npz:X\", \
                covariances = \"data.npz:R\"";
    // The second has no noise variance.
    for data in ["file = \"data.npz\"", bare] {
        let config = format!(
            "methods = [\"irw-admm\", \"map-admm\", \"oracle-ls\", \"oracle-joint-mmse\"]\n\
             scenario = {{ kind = \"file\", split = [0, 0, 1], data = {{ {data} }} }}\n\
             method = {{ irw-admm.fit = \"none\", map-admm.fit = \"none\" }}\n\
             evaluate.by_layer = false\n"
        );
        folder.write("file.toml", config);
        let results = folder.json("compare file.toml --out out");
        let nmse = |method| metric(&results, 0, method, "nmse");
        assert!(nmse("irw-admm") < nmse("oracle-ls") + 1.0);
        assert!(nmse("map-admm") < nmse("oracle-joint-mmse") + 1.5);
    }
}

#[test]
fn bad_covariances_are_refused_and_singular_ones_work() {
    let folder = small();
    let solve = "solve data.npz --method map-admm-mmse --out x.npz --covariances";
    folder.write("skew.csv", "1,0.5\n-0.5,1\n");
    folder.write("negative.csv", "1,2\n2,1\n");
    folder.write("singular.csv", "1,1\n1,1\n");
    folder.write("zero.csv", "0,0\n0,0\n");
    folder.refuses(&format!("{solve} none"), &["data.npz", "covariances", "[N, M, M]"]);
    folder.refuses(&format!("{solve} skew.csv"), &["not Hermitian"]);
    folder.refuses(&format!("{solve} negative.csv"), &["negative eigenvalue"]);
    let detected = |file| folder.json(&format!("{solve} {file}"))["mean_active"].as_f64();
    assert!(detected("singular.csv") > Some(1.0));
    assert_eq!(detected("zero.csv"), Some(0.0));
}

#[test]
fn unsuitable_methods_and_settings_are_refused() {
    let folder = small();
    let cases: [(&str, &[&str]); 9] = [
        ("reference --set methods=[map-admm]", &["map-admm", "covariances"]),
        ("noma/uncoded --set methods=[t-sbl]", &["t-sbl", "covariances"]),
        ("noma/uncoded --set methods=[sparrow]", &["each column has its own"]),
        ("noma/uncoded --set methods=[alpgm]", &["one matrix"]),
        ("noma/uncoded --set scenario.block_bits=41", &["nearest is 40"]),
        ("noma/uncoded --set scenario.block_bits=40", &["66", "slots"]),
        ("noma/uncoded --set method.sisd.frame=0", &["frame"]),
        ("correlated/paper --set scenario.active=201", &["active", "200"]),
        ("correlated/paper --set method.admm.rho=1 --set method.admm.c_rho=1", &["rho and c_rho"]),
    ];
    for (line, words) in cases {
        folder.refuses(&format!("compare {line} --out out"), words);
    }
}

#[test]
fn training_improves_on_the_plain_iteration_of_the_same_depth() {
    let folder = small();
    let tables = "[method]\nplain = { base = \"map-admm\", fit = \"none\", layers = 5 }\n\
                  map-admm = { fit = \"train\", layers = 5, train.steps = 25 }\n\
                  [evaluate]\nsamples = 128\n";
    let config = format!("methods = [\"plain\", \"map-admm\"]\n{SMALL}{tables}");
    folder.write("train.toml", config);
    let results = folder.json("compare train.toml --out out");
    assert!(metric(&results, 0, "map-admm", "nase") < metric(&results, 0, "plain", "nase") - 2.0);

    folder.json("train train.toml --method map-admm --out net.safetensors");
    let solved = folder.json("solve data.npz --model net.safetensors --out x.npz");
    assert!((2.0..4.0).contains(&solved["mean_active"].as_f64().unwrap()));
}

#[test]
fn a_file_with_a_matrix_for_each_slot_is_detected() {
    let folder = Folder::new();
    folder.json("generate noma/uncoded --set scenario.snr_db=8 --out frames.mat --samples 3");
    let solved = folder.json("solve frames.mat --method admm-mud --out x.mat");
    assert_eq!(solved["mean_active"], 12.0);
}
