//! What the built-in methods' names stand for, and where each is described.

const REFERENCES: &str = include_str!("../../docs/references.md");

/// The name, what it stands for, its page under `docs/methods/`, and its entry in the references.
#[rustfmt::skip]
const SOURCES: &[[&str; 4]] = &[
    ["auto", "Automatic choice by Bayesian evidence", "auto", ""],
    ["alpgm", "Analytic learned proximal gradient method", "proximal", "Zou et al."],
    ["alpgm-mm", "Analytic learned proximal gradient method with momentum", "proximal", "Zou et al."],
    ["alista-gs", "Analytic learned ISTA for group sparsity", "proximal", "Zou et al."],
    ["step-lpgm", "Learned proximal gradient method with learned steps", "proximal", "Zou et al."],
    ["lpgm-cp", "Learned proximal gradient method with coupled weights", "proximal", "Zou et al."],
    ["lpgm-at", "Learned proximal gradient method with adaptive tuning", "proximal", "Zou et al."],
    ["ista-gs", "Iterative shrinkage-thresholding algorithm for group sparsity", "proximal", "Beck and Teboulle"],
    ["fista-gs", "Fast iterative shrinkage-thresholding algorithm for group sparsity", "proximal", "Beck and Teboulle"],
    ["pgm", "Proximal gradient method", "proximal", "Zou et al."],
    ["lvamp", "Learned vector approximate message passing", "vamp", "Borgerding et al."],
    ["lvamp-gmm", "Learned vector approximate message passing with a Gaussian mixture", "learned-priors", ""],
    ["lvamp-gmm-diag", "Learned vector approximate message passing with a diagonal Gaussian mixture", "learned-priors", ""],
    ["lvamp-net", "Learned vector approximate message passing with a neural denoiser", "learned-priors", ""],
    ["vamp", "Vector approximate message passing", "vamp", "Rangan et al."],
    ["amp-mmv", "Approximate message passing for multiple measurement vectors", "amp", "Donoho et al."],
    ["lamp", "Learned approximate message passing", "amp", "Borgerding et al."],
    ["damp", "Discreteness-aware approximate message passing", "amp", "Hayakawa and Hayashi"],
    ["damp-bayes", "Bayes-optimal discreteness-aware approximate message passing", "amp", "Hayakawa and Hayashi"],
    ["gamp", "Generalised approximate message passing", "amp", "Rangan"],
    ["turbo-cs", "Turbo compressed sensing", "amp", "Ma et al."],
    ["soav", "Sum-of-absolute-values optimisation", "amp", "Hayakawa and Hayashi"],
    ["soav-dr", "Sum-of-absolute-values optimisation by Douglas-Rachford splitting", "amp", "Lions and Mercier"],
    ["lista", "Learned iterative shrinkage-thresholding algorithm", "baselines", "Gregor and LeCun"],
    ["lista-cpss", "Learned ISTA with coupled weights and support selection", "baselines", "Chen et al."],
    ["alista", "Analytic learned ISTA", "baselines", "Liu et al."],
    ["admm", "Alternating direction method of multipliers", "admm", "Boyd et al."],
    ["irw-admm", "Iteratively reweighted ADMM", "admm", "Djelouat et al."],
    ["map-admm", "Maximum a posteriori estimation by ADMM", "admm", "Djelouat et al."],
    ["map-admm-mmse", "MAP-ADMM with a minimum mean square error step", "admm", "Djelouat et al."],
    ["f-adm", "Fast alternating direction method", "admm", "Lu et al."],
    ["oracle-joint-mmse", "Joint minimum mean square error oracle", "admm", "Djelouat et al."],
    ["admm-mud", "ADMM-based multi-user detection", "admm", "Cirik et al."],
    ["admm-mud-slotwise", "ADMM-based multi-user detection, slot by slot", "admm", "Cirik et al."],
    ["admm-mud-dynamic", "Dynamic ADMM-based multi-user detection", "admm", "Cirik et al."],
    ["sisd", "Structured iterative support detection", "admm", "Wang et al."],
    ["oracle-slot-ls", "Least-squares oracle for each slot", "admm", ""],
    ["somp", "Simultaneous orthogonal matching pursuit", "admm", "Tropp et al."],
    ["sparrow", "Sparse row-norm reconstruction", "admm", "Steffens et al."],
    ["sbl", "Sparse Bayesian learning", "auto", "Wipf and Rao"],
    ["t-sbl", "Temporally correlated sparse Bayesian learning", "admm", "Zhang and Rao"],
    ["m-focuss", "Focal underdetermined system solver for multiple vectors", "admm", "Cotter et al."],
    ["covariance-ml", "Maximum likelihood from the sample covariance", "baselines", "Haghighatshoar, Jung and Caire"],
    ["fbs", "Forward-backward splitting", "subspace", "Haghighatshoar and Caire"],
    ["fbs-nesterov", "Forward-backward splitting with Nesterov's update", "subspace", "Haghighatshoar and Caire"],
    ["svt", "Singular value thresholding", "subspace", "Cai et al."],
    ["petrels", "Parallel estimation and tracking by recursive least squares", "subspace", "Chi et al."],
    ["oracle-covariance", "Minimum mean square error oracle that is told each channel's covariance", "learned-priors", ""],
    ["oracle-ls", "Least-squares oracle", "proximal", ""],
    ["oracle-mmse", "Minimum mean square error oracle", "proximal", ""],
];

pub(crate) struct Source {
    pub full_name: &'static str,
    pub page: String,
    /// Absent for what is proxfold's own, or common knowledge.
    pub reference: Option<&'static str>,
}

pub(crate) fn source(method: &str) -> Option<Source> {
    let &[_, full_name, page, key] = SOURCES.iter().find(|[name, ..]| *name == method)?;
    let entry = format!("- **{key}** ");
    let reference = REFERENCES.lines().find_map(|line| line.strip_prefix(&entry));
    Some(Source { full_name, page: format!("docs/methods/{page}.md"), reference })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_method_has_a_page_that_names_it_and_every_key_a_reference() {
        for method in crate::method::Registry::default().methods {
            let page =
                std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(source(&method.name).unwrap().page);
            assert!(
                std::fs::read_to_string(page).unwrap().contains(&format!("`{}`", method.name)),
                "{method:?}"
            );
        }
        for [name, .., key] in SOURCES {
            assert_eq!(source(name).unwrap().reference.is_none(), key.is_empty(), "{name}");
        }
    }
}
