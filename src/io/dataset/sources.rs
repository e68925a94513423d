//! Following the options and the usual names to arrays.

use std::fmt;
use std::path::Path;

use super::DataFiles;
use super::tables::Opener;
use crate::error::ensure;
use crate::io::csv::{Form, parse_list};
use crate::io::item::Loaded;
use crate::io::select::{is_plural, leaf};
use crate::io::{Array, ArrayFile, Entry, FORMAT_NAME, FORMAT_VERSION, split_spec};
use crate::{Error, Result};

/// The part that an array plays: its option and its usual names, proxfold's own first.
struct Role(&'static str, &'static [&'static str]);

const MATRIX: Role = Role("matrix", &["S", "A", "Phi", "D", "H", "pilots", "matrix", "dictionary"]);
const MEASUREMENTS: Role = Role("measurements", &["Y", "measurements", "observations", "b"]);
const TRUTH: Role = Role("truth", &["X", "truth", "X_true", "Xtrue"]);
const COVARIANCES: Role = Role("covariances", &["R", "covariances"]);
const NOISE_VAR: Role = Role("noise_var", &["noise_var", "noise_variance", "noiseVar", "sigma2"]);
const ALPHABET: Role = Role("alphabet", &["alphabet"]);
const PROBABILITIES: Role = Role("probabilities", &["probabilities"]);

/// A finite, non-empty array and where it came from.
pub(super) struct Found {
    pub array: Array,
    pub name: String,
    pub file: String,
    /// It has proxfold's own name for its role.
    pub own_name: bool,
    /// Its file carries the format mark.
    pub marked: bool,
    pub from_matlab: bool,
}

/// The file and the name of an array.
pub(super) type Source = (String, String);

impl Found {
    pub(super) fn source(&self) -> Source {
        (self.file.clone(), self.name.clone())
    }

    fn read(file: &ArrayFile, name: &str, role: &Role) -> Result<Self> {
        Self::new(file.read(name)?, file, name, role)
    }

    fn new(array: Array, file: &ArrayFile, name: &str, role: &Role) -> Result<Self> {
        let marked = is_marked(file)?;
        let found = Self {
            array,
            name: name.to_owned(),
            file: file.path().display().to_string(),
            own_name: leaf(name) == role.1[0],
            marked,
            from_matlab: file.format().starts_with("MAT"),
        };
        ensure!(
            !found.array.is_empty(),
            "{found} is empty; fill it or name another array with option `{}`",
            role.0
        );
        found.array.check_finite(name).map_err(|e| file.place_not_finite(e))?;
        Ok(found)
    }

    /// Numbers given in an option itself.
    fn inline(array: Array, role: &Role) -> Result<Self> {
        array.check_finite(role.0).map_err(|error| error.context(format!("option `{}`", role.0)))?;
        let (name, file) = (role.0.to_owned(), String::new());
        Ok(Self { array, name, file, own_name: false, marked: false, from_matlab: false })
    }

    pub(super) fn shape(&self) -> &[usize] {
        self.array.shape()
    }
}

impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.file.as_str() {
            "" => write!(f, "option `{}`", self.name),
            file => write!(f, "`{}` {:?} in {file}", self.name, self.shape()),
        }
    }
}

/// A sparse matrix of up to this many entries, zeros included, is faster when it is filled in.
const MOST_FILLED: usize = 1 << 22;

/// S as a matrix, or as the arrays that describe an operator.
pub(super) enum Sensing {
    Matrix(Found),
    Described(Vec<(String, Array)>),
}

impl Sensing {
    fn read(file: &ArrayFile, name: &str, role: &Role) -> Result<Self> {
        match file.read_as_stored(name)? {
            Loaded::Sparse(matrix) if matrix.shape.iter().product::<usize>() > MOST_FILLED => {
                matrix.described().map(Self::Described)
            }
            loaded => Found::new(loaded.into_dense()?, file, name, role).map(Self::Matrix),
        }
    }
}

/// Whether proxfold wrote the file. Refuses one from a newer version.
fn is_marked(file: &ArrayFile) -> Result<bool> {
    if file.entries().iter().all(|entry| entry.name != FORMAT_NAME) {
        return Ok(false);
    }
    let (mark, path) = (file.read(FORMAT_NAME)?, file.path().display());
    let version = if mark.len() == 1 { mark.get(0).re } else { f64::NAN };
    ensure!(version >= 1.0, "{path}: `{FORMAT_NAME}` is not a version number; remove it");
    ensure!(
        version <= f64::from(FORMAT_VERSION),
        "{path}: the file has format version {version}, and this proxfold reads up to \
         {FORMAT_VERSION}; install a newer proxfold"
    );
    Ok(true)
}

/// Whether the format holds one array and no name for it.
fn is_nameless(file: &ArrayFile) -> bool {
    matches!(file.format(), "npy" | "CSV") && file.entries().len() == 1
}

pub(super) struct Sources<'a> {
    files: &'a DataFiles,
    opener: &'a Opener,
    /// Where bare and usual names are looked up: the main file, or else that of the measurements.
    main: ArrayFile,
    /// The `NAME` of a main file given as `FILE:NAME`.
    main_name: Option<String>,
}

impl<'a> Sources<'a> {
    pub(super) fn open(files: &'a DataFiles, opener: &'a Opener) -> Result<Self> {
        let (path, mut main_name) = match (&files.file, &files.measurements) {
            (Some(path), _) => path.to_str().map_or((path.clone(), None), split_spec),
            (None, Some(spec)) => split_spec(spec),
            (None, None) => {
                let message =
                    "there are no measurements; give a data file or option `measurements = FILE:NAME`";
                return Err(Error::input(message));
            }
        };
        let main = opener.open(&path, &mut main_name)?;
        is_marked(&main)?;
        Ok(Self { files, opener, main, main_name })
    }

    pub(super) fn measurements(&self) -> Result<Found> {
        let (Role(flag, usual), main) = (MEASUREMENTS, &self.main);
        if let (Some(_), Some(spec)) = (&self.files.file, &self.files.measurements) {
            return self.given(spec, &MEASUREMENTS, Found::read);
        }
        let name = main.choose(self.main_name.as_deref(), usual, flag)?;
        let called = |role: &Role| role.1.iter().any(|usual| leaf(&name).eq_ignore_ascii_case(usual));
        // The only array of a file is not its measurements if its name says otherwise.
        if self.main_name.is_none() && !is_nameless(main) && (called(&MATRIX) || called(&TRUTH)) {
            return Err(main.lacks(usual, flag));
        }
        Found::read(main, &name, &MEASUREMENTS)
    }

    pub(super) fn matrix(&self, required: bool) -> Result<Option<Sensing>> {
        let names = || self.main.entries().iter().map(|entry| entry.name.as_str());
        if self.files.matrix.is_none()
            && names().any(|name| name == "S_shape")
            && names().all(|name| name != "S")
        {
            let read = |name: &str| Ok((name.to_owned(), self.main.read(name)?));
            let arrays = names().filter(|name| name.starts_with("S_")).map(read);
            return arrays.collect::<Result<_>>().map(|arrays| Some(Sensing::Described(arrays)));
        }
        match self.locate(&self.files.matrix, &MATRIX, is_plural, Sensing::read)? {
            None if required && is_nameless(&self.main) => Err(Error::input(
                "the file holds one array, so the sensing matrix is missing; give it with option `matrix = FILE`",
            )
            .in_file(self.main.path())),
            None if required => Err(self.main.lacks(MATRIX.1, MATRIX.0)),
            found => Ok(found),
        }
    }

    /// In statistics the matrix is called X, so an array that has another role is not also the truth.
    pub(super) fn truth(&self, taken: [Option<&Source>; 2]) -> Result<Option<Found>> {
        let file = self.main.path().display().to_string();
        let is_taken =
            |entry: &Entry| taken.iter().flatten().any(|(own, name)| *own == file && *name == entry.name);
        self.optional(&self.files.truth, &TRUTH, |entry| is_plural(entry) && !is_taken(entry))
    }

    pub(super) fn covariances(&self) -> Result<Option<Found>> {
        // A workspace may well hold a rate, a residual or a QR factor called R.
        self.optional(&self.files.covariances, &COVARIANCES, |entry| {
            entry.shape.len() == 3 || (is_plural(entry) && leaf(&entry.name).len() > 1)
        })
    }

    pub(super) fn noise_var(&self) -> Result<Option<Found>> {
        match self.files.noise_var {
            Some(variance) => Found::inline(Array::scalar(variance), &NOISE_VAR).map(Some),
            None => self.optional(&None, &NOISE_VAR, |_| true),
        }
    }

    pub(super) fn alphabet(&self) -> Result<Option<Found>> {
        self.list(&self.files.alphabet, &ALPHABET)
    }

    pub(super) fn probabilities(&self) -> Result<Option<Found>> {
        self.list(&self.files.probabilities, &PROBABILITIES)
    }

    fn list(&self, spec: &Option<String>, role: &Role) -> Result<Option<Found>> {
        match spec.as_deref().and_then(parse_list) {
            Some(array) => Found::inline(array, role).map(Some),
            None => self.optional(spec, role, |_| true),
        }
    }

    fn optional(
        &self,
        spec: &Option<String>,
        role: &Role,
        eligible: impl Fn(&Entry) -> bool,
    ) -> Result<Option<Found>> {
        self.locate(spec, role, eligible, Found::read)
    }

    fn locate<T>(
        &self,
        spec: &Option<String>,
        role: &Role,
        eligible: impl Fn(&Entry) -> bool,
        read: fn(&ArrayFile, &str, &Role) -> Result<T>,
    ) -> Result<Option<T>> {
        match spec.as_deref() {
            Some("none") => Ok(None),
            Some(spec) => self.given(spec, role, read).map(Some),
            // A lone array is the measurements, whatever its file is called, unless they are elsewhere.
            None if is_nameless(&self.main)
                && (self.files.file.is_none() || self.files.measurements.is_none()) =>
            {
                Ok(None)
            }
            None => (self.main.find(role.1, eligible, role.0)?)
                .map(|name| read(&self.main, &name, role))
                .transpose(),
        }
    }

    /// Reads `FILE`, `FILE:NAME` or `NAME`.
    fn given<T>(&self, spec: &str, role: &Role, read: fn(&ArrayFile, &str, &Role) -> Result<T>) -> Result<T> {
        let (path, mut name) = split_spec(spec);
        let is_name = name.is_none()
            && !Path::new(spec).is_file()
            && (!spec.contains(['.', '/', '\\']) || self.main.find(&[spec], |_| true, role.0)?.is_some());
        let other;
        let (file, name) = if is_name {
            (&self.main, Some(spec))
        } else if path == self.main.path() && name.as_deref().and_then(Form::parse).is_none() {
            (&self.main, name.as_deref())
        } else {
            other = self.opener.open(&path, &mut name)?;
            (&other, name.as_deref())
        };
        read(file, &file.choose(name, role.1, role.0)?, role)
    }
}
