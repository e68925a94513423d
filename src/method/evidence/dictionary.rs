//! S and one sample's Y in double precision, real wherever S is.

use std::sync::OnceLock;

use faer::{Mat, MatRef};

use crate::tensor::dense::{self, Scalar};

/// The most entries of Sᴴ S that are kept.
const MOST_GRAM: usize = 1 << 24;

pub(super) struct Dictionary<T> {
    /// S, `[L, N]`.
    pub matrix: Mat<T>,
    /// The squared norm of each column.
    pub energies: Vec<f64>,
    gram: OnceLock<Option<Mat<T>>>,
    /// The eigenvalues and eigenvectors of the smaller of S Sᴴ and Sᴴ S.
    spectrum: OnceLock<Option<(Vec<f64>, Mat<T>)>>,
}

impl<T: Scalar> Dictionary<T> {
    pub fn new(matrix: Mat<T>) -> Self {
        let energies = (0..matrix.ncols()).map(|n| dense::energy(matrix.col_as_slice(n))).collect();
        Self { matrix, energies, gram: OnceLock::new(), spectrum: OnceLock::new() }
    }

    /// L.
    pub fn length(&self) -> usize {
        self.matrix.nrows()
    }

    /// N.
    pub fn size(&self) -> usize {
        self.matrix.ncols()
    }

    pub fn columns(&self, rows: &[usize]) -> Mat<T> {
        dense::select(&self.matrix, rows)
    }

    fn kept_gram(&self) -> Option<&Mat<T>> {
        let compute = || dense::adjoint_product(self.matrix.as_ref(), self.matrix.as_ref());
        self.gram.get_or_init(|| (self.size().pow(2) <= MOST_GRAM).then(compute)).as_ref()
    }

    /// The columns of Sᴴ S that belong to `rows`.
    pub fn gram_columns(&self, rows: &[usize]) -> Mat<T> {
        match self.kept_gram() {
            Some(gram) => dense::select(gram, rows),
            None => dense::adjoint_product(self.matrix.as_ref(), self.columns(rows).as_ref()),
        }
    }

    /// Sᴴ S on `rows` alone.
    pub fn gram(&self, rows: &[usize]) -> Mat<T> {
        match self.kept_gram() {
            Some(gram) => Mat::from_fn(rows.len(), rows.len(), |i, j| gram[(rows[i], rows[j])]),
            None => {
                let columns = self.columns(rows);
                dense::adjoint_product(columns.as_ref(), columns.as_ref())
            }
        }
    }

    pub fn spectrum(&self) -> Option<&(Vec<f64>, Mat<T>)> {
        let compute = || {
            let side =
                if self.length() > self.size() { self.matrix.clone() } else { dense::adjoint(&self.matrix) };
            dense::hermitian_eigen(&dense::adjoint_product(side.as_ref(), side.as_ref()))
        };
        self.spectrum.get_or_init(compute).as_ref()
    }
}

/// One sample. Every row of X is taken to be Gaussian and white, with a variance of its own that is
/// stated as a multiple g of the noise's. Y then has the covariance σ² C with C = I + S diag(g) Sᴴ.
pub(super) struct Sample<'a, T> {
    pub dictionary: &'a Dictionary<T>,
    /// Y, `[L, M]`.
    pub measured: Mat<T>,
    /// Sᴴ Y, `[N, M]`.
    pub matched: Mat<T>,
    /// ‖Y‖².
    pub energy: f64,
}

/// Rounding makes any smaller misfit, as a share of ‖Y‖², meaningless.
const LEAST_MISFIT: f64 = 1e-12;

impl<'a, T: Scalar> Sample<'a, T> {
    pub fn new(dictionary: &'a Dictionary<T>, measured: Mat<T>) -> Self {
        let matched = dense::adjoint_product(dictionary.matrix.as_ref(), measured.as_ref());
        Self { dictionary, energy: measured.squared_norm_l2(), measured, matched }
    }

    /// M.
    pub fn columns(&self) -> usize {
        self.measured.ncols()
    }

    /// Half the real numbers in a row.
    pub fn weight(&self) -> f64 {
        (self.columns() * T::PARTS) as f64 / 2.0
    }

    /// The log-likelihood of Y, with X and σ² integrated out, above that of noise alone. `misfit` is
    /// tr(Yᴴ C⁻¹ Y) and `complexity` is ln det C.
    pub fn evidence(&self, misfit: f64, complexity: f64) -> f64 {
        let share = (misfit / self.energy).max(0.0) + LEAST_MISFIT;
        -self.weight() * (self.dictionary.length() as f64 * share.ln() + complexity)
    }

    pub fn least_misfit(&self) -> f64 {
        LEAST_MISFIT * self.energy
    }

    /// The likeliest σ² for that misfit.
    pub fn noise(&self, misfit: f64) -> f64 {
        misfit.max(0.0) / (self.dictionary.length() * self.columns()) as f64
    }

    /// The given rows of Sᴴ Y.
    pub fn matched_rows(&self, rows: &[usize]) -> Mat<T> {
        Mat::from_fn(rows.len(), self.columns(), |i, m| self.matched[(rows[i], m)])
    }

    /// ‖Y − S X‖² for an X that has `values` in `rows`.
    pub fn residual_energy(&self, rows: &[usize], values: MatRef<T>) -> f64 {
        let mut residual = self.measured.clone();
        dense::add_product(residual.as_mut(), -1.0, self.dictionary.columns(rows).as_ref(), values);
        residual.squared_norm_l2()
    }
}
