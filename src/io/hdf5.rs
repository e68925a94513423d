//! HDF5: MAT version 7.3, Octave's `save -hdf5`, and plain files as h5py writes them.

use std::collections::HashMap;
use std::fmt::Display;

use hdf5_pure::{
    AttrValue, CompoundTypeBuilder, Dataset, Datatype, DatatypeByteOrder, EnumTypeBuilder, File,
    FileBuilder, Group, Layout, make_f32_type, make_f64_type, make_i8_type,
};
use num_complex::Complex64;

use super::array::entry_count;
use super::element::{
    Element, MAX_DEFLATE_RATIO, Part, assemble, check_claim, damaged, encode, part_type,
};
use super::file::{Item, check_entry_count};
use super::guard::guarded;
use super::mat::{CELL_ADVICE, MAX_DEPTH, OBJECT_ADVICE, Sparse, TEXT_ADVICE, as_index};
use super::memory::{check_array_room, check_room};
use super::{Array, Values};
use crate::error::ensure;
use crate::{Error, Result};

const SIGNATURE: &[u8] = b"\x89HDF\r\n\x1a\n";

type Attributes = HashMap<String, AttrValue>;

/// The signature is at the start or, after a user block such as MATLAB's, at a power of two.
pub(super) fn matches(bytes: &[u8]) -> bool {
    [0, 512, 1024, 2048, 4096].iter().any(|&at| {
        bytes
            .get(at..)
            .is_some_and(|rest| rest.starts_with(SIGNATURE))
    })
}

/// Takes the bytes, because the HDF5 reader keeps them.
pub(super) fn list(bytes: Vec<u8>) -> Result<(&'static str, Vec<Item>)> {
    let matlab = bytes.starts_with(b"MATLAB");
    let mut listing = Listing {
        items: Vec::new(),
        groups: 0,
        matlab,
        file_bytes: bytes.len() as u64,
    };
    guarded(|| listing.add_members(&File::from_bytes(bytes).map_err(damaged)?.root(), "", 0))?;
    listing
        .items
        .sort_by(|a, b| a.entry.name.cmp(&b.entry.name));
    Ok((if matlab { "MAT v7.3" } else { "HDF5" }, listing.items))
}

struct Listing {
    items: Vec<Item>,
    /// Links can make a loop, so the walk counts the groups that it enters.
    groups: usize,
    matlab: bool,
    file_bytes: u64,
}

impl Listing {
    fn add_members(&mut self, group: &Group, prefix: &str, depth: usize) -> Result<()> {
        for (name, dataset) in group.iter_datasets().map_err(damaged)? {
            check_entry_count(self.items.len() + self.groups)?;
            let name = format!("{prefix}{name}");
            let item = guarded(|| self.dataset(&name, dataset, self.matlab));
            self.items
                .push(item.unwrap_or_else(|error| unreadable(&name, error)));
        }
        // MATLAB keeps the contents of cells and objects in `#refs#` and `#subsystem#`.
        for (name, group) in group
            .iter_groups()
            .map_err(damaged)?
            .filter(|(name, _)| !name.starts_with('#'))
        {
            self.groups += 1;
            check_entry_count(self.items.len() + self.groups)?;
            let name = format!("{prefix}{name}");
            if let Err(error) = guarded(|| self.add_group(&name, &group, depth)) {
                self.items.push(unreadable(&name, error));
            }
        }
        Ok(())
    }

    fn add_group(&mut self, name: &str, group: &Group, depth: usize) -> Result<()> {
        ensure!(
            depth < MAX_DEPTH,
            "groups nest more than {MAX_DEPTH} deep; save the array on its own"
        );
        let attributes = group.attrs().map_err(damaged)?;
        let item = if let Some(rows) = attributes.get("MATLAB_sparse").and_then(AttrValue::as_u64) {
            self.sparse(
                name,
                group,
                rows as usize,
                class(&attributes) == Some("logical"),
            )?
        } else if attributes.contains_key("OCTAVE_NEW_FORMAT") {
            let kind = group
                .dataset("type")
                .and_then(|kind| kind.read_string())
                .map_err(damaged)?
                .concat();
            if kind == "scalar struct" {
                let fields = group.group("value").map_err(damaged)?;
                return self.add_members(&fields, &format!("{name}."), depth + 1);
            }
            let dense = ["matrix", "scalar", "bool"]
                .iter()
                .any(|word| kind.ends_with(word));
            match group.dataset("value") {
                Ok(value)
                    if dense
                        && !value
                            .attrs()
                            .map_err(damaged)?
                            .contains_key("OCTAVE_EMPTY_MATRIX") =>
                {
                    self.dataset(name, value, true)?
                }
                _ => Item::unsupported(
                    name,
                    &[],
                    &kind,
                    "if it is numeric, save it with `save -v7`",
                ),
            }
        } else if class(&attributes).is_some_and(|class| class != "struct") {
            Item::unsupported(name, &[], "object", OBJECT_ADVICE)
        } else {
            return self.add_members(group, &format!("{name}."), depth + 1);
        };
        self.items.push(item);
        Ok(())
    }

    fn dataset(&self, name: &str, dataset: Dataset, column_major: bool) -> Result<Item> {
        let attributes = dataset.attrs().map_err(damaged)?;
        let mut shape = shape_of(&dataset)?;
        if column_major {
            shape.reverse();
        }
        let refuse = |dtype, why| Ok(Item::unsupported(name, &shape, dtype, why));
        let numeric = |class: &str| {
            matches!(class, "double" | "single" | "logical")
                || class.trim_start_matches('u').starts_with("int")
        };
        match (class(&attributes), dataset.datatype().map_err(damaged)?) {
            (Some("char" | "string"), _) => return refuse("char", TEXT_ADVICE),
            (
                _,
                Datatype::String { .. }
                | Datatype::VariableLength {
                    is_string: true, ..
                },
            ) => return refuse("string", TEXT_ADVICE),
            (Some("cell"), _) | (_, Datatype::Reference { .. }) => {
                return refuse("cell", CELL_ADVICE);
            }
            (Some(class), _) if !numeric(class) => return refuse("object", OBJECT_ADVICE),
            _ => {}
        }
        let logical = class(&attributes) == Some("logical");
        let numbers = Numbers::new(dataset, self.file_bytes)?;
        if attributes.get("MATLAB_empty").and_then(AttrValue::as_u64) == Some(1) {
            // An empty array is stored as its shape.
            entry_count(&vec![1; numbers.count.min(64)])?;
            let lengths = numbers.read()?;
            let shape = (0..lengths.len())
                .map(|i| as_index(lengths.get(i).re))
                .collect::<Result<Vec<_>>>()?;
            return Ok(Item::loaded(name, Array::new(shape, Vec::<f64>::new())?));
        }
        let dtype = if logical {
            Element::Bool
        } else {
            numbers.element
        }
        .name(numbers.complex);
        Ok(Item::numeric(name, &shape.clone(), dtype, move |_| {
            let values = if logical {
                assemble(Element::Bool, numbers.read()?, None)
            } else {
                numbers.read()?
            };
            if column_major {
                Array::from_column_major(&shape, values)
            } else {
                Array::new(shape.clone(), values)
            }
        }))
    }

    fn sparse(&self, name: &str, group: &Group, rows: usize, logical: bool) -> Result<Item> {
        let part = |name| {
            group
                .dataset(name)
                .ok()
                .map(|part| Numbers::new(part, self.file_bytes))
                .transpose()
        };
        let starts = part("jc")?.ok_or_else(|| damaged("a sparse matrix has no columns"))?;
        // A matrix of zeros has neither of these.
        let (indices, data) = (part("ir")?, part("data")?);
        let shape = [rows, starts.count.saturating_sub(1)];
        let complex = data.as_ref().is_some_and(|data| data.complex);
        let dtype = format!(
            "sparse {}",
            if logical { Element::Bool } else { Element::F64 }.name(complex)
        );
        Ok(Item::numeric(name, &shape, dtype, move |_| {
            let read = |part: &Option<Numbers>| {
                part.as_ref()
                    .map_or(Ok(Values::F64(Vec::new())), Numbers::read)
            };
            let mut matrix = Sparse::zeros(&shape, logical, complex)?;
            let data = read(&data)?;
            matrix.add_columns(&read(&indices)?, &starts.read()?, |k| {
                (k < data.len()).then(|| data.get(k))
            })?;
            matrix.finish()
        }))
    }
}

fn unreadable(name: &str, why: impl Display) -> Item {
    Item::unsupported(name, &[], "unreadable", why)
}

fn class(attributes: &Attributes) -> Option<&str> {
    attributes.get("MATLAB_class")?.as_str()
}

fn shape_of(dataset: &Dataset) -> Result<Vec<usize>> {
    let lengths = dataset.shape().map_err(damaged)?;
    let shape: Vec<usize> = lengths
        .into_iter()
        .map(|n| n.try_into().unwrap_or(usize::MAX))
        .collect();
    entry_count(&shape).map(|_| shape)
}

/// A dataset of real numbers, or of pairs of them.
struct Numbers {
    dataset: Dataset,
    element: Element,
    big_endian: bool,
    complex: bool,
    count: usize,
    file_bytes: u64,
}

impl Numbers {
    fn new(dataset: Dataset, file_bytes: u64) -> Result<Self> {
        let datatype = dataset.datatype().map_err(damaged)?;
        let pair = match &datatype {
            Datatype::Compound { size, members } => match &members[..] {
                [re, im]
                    if matches!(
                        (&*re.name, &*im.name),
                        ("real", "imag") | ("r", "i") | ("re", "im")
                    ) =>
                {
                    real_type(&re.datatype).filter(|&part| {
                        let width = part.0.size() as u64;
                        real_type(&im.datatype) == Some(part)
                            && (re.byte_offset, im.byte_offset, u64::from(*size))
                                == (0, width, 2 * width)
                    })
                }
                _ => None,
            },
            _ => None,
        };
        let (element, big_endian) = (pair.or_else(|| real_type(&datatype))).ok_or_else(|| {
            Error::input("its type is not a real or complex number; save a plain array")
        })?;
        let count = entry_count(&shape_of(&dataset)?)?;
        Ok(Self {
            dataset,
            element,
            big_endian,
            complex: pair.is_some(),
            count,
            file_bytes,
        })
    }

    fn read(&self) -> Result<Values> {
        let parts = 1 + usize::from(self.complex);
        let raw = guarded(|| self.raw(parts))?;
        let values = self
            .element
            .decode(&mut &raw[..], parts * self.count, self.big_endian)?;
        drop(raw);
        if !self.complex {
            return Ok(values);
        }
        let pairs =
            (0..self.count).map(|i| Complex64::new(values.get(2 * i).re, values.get(2 * i + 1).re));
        Ok(match values {
            Values::F32(ref parts) => Values::C32(
                parts
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&[re, im]| num_complex::Complex32::new(re, im))
                    .collect(),
            ),
            _ => Values::C64(pairs.collect()),
        })
    }

    /// The stored bytes, once it is clear that the file can hold them and memory can too.
    fn raw(&self, parts: usize) -> Result<Vec<u8>> {
        let entry_bytes = (parts * self.element.size()) as u64;
        let ratio = if self.dataset.filters().is_empty() {
            1
        } else {
            MAX_DEFLATE_RATIO
        };
        check_claim(
            (self.count as u64).saturating_mul(entry_bytes),
            self.file_bytes * ratio,
        )?;
        check_array_room(self.count, parts * self.element.loaded_size())?;
        if let Layout::Chunked { chunk_shape, .. } = self.dataset.layout().map_err(damaged)? {
            let entries: f64 = chunk_shape.iter().map(|&n| n as f64).product();
            check_room(
                4.0 * (entries + self.count as f64 / 4.0) * entry_bytes as f64,
                "reading its chunks",
            )?;
        }
        self.dataset.read_raw().map_err(damaged)
    }
}

/// The element and whether it is big-endian.
fn real_type(datatype: &Datatype) -> Option<(Element, bool)> {
    let (kind, size, order) = match datatype {
        Datatype::FixedPoint {
            size,
            byte_order,
            layout,
        } if u32::from(layout.bit_precision) / 8 == *size => {
            (if layout.signed { 'i' } else { 'u' }, size, byte_order)
        }
        Datatype::FloatingPoint {
            size,
            byte_order,
            layout,
        } if matches!(
            (size, layout.mantissa_size),
            (2, 10) | (4, 23) | (8, 52) | (16, 64)
        ) =>
        {
            ('f', size, byte_order)
        }
        // This is how h5py stores NumPy's bool.
        Datatype::Enumeration {
            size: 1, members, ..
        } if members
            .iter()
            .map(|member| &*member.name)
            .eq(["FALSE", "TRUE"]) =>
        {
            return Some((Element::Bool, false));
        }
        _ => return None,
    };
    let element =
        Element::of_kind(kind, *size as usize).filter(|_| *order != DatatypeByteOrder::Vax)?;
    Some((element, *order == DatatypeByteOrder::BigEndian))
}

/// A plain HDF5 file in C order, with the types that h5py maps to NumPy's complex and bool.
pub(super) fn to_bytes(arrays: &[(&str, &Array)]) -> Result<Vec<u8>> {
    let write = || -> Result<_, Box<dyn std::error::Error>> {
        let mut file = FileBuilder::new();
        for (name, array) in arrays {
            let mut datatype = match part_type(array) {
                Element::Bool => EnumTypeBuilder::with_base(make_i8_type())
                    .value("FALSE", 0)
                    .value("TRUE", 1)
                    .build()?,
                Element::F32 => make_f32_type(),
                _ => make_f64_type(),
            };
            if array.is_complex() {
                datatype = CompoundTypeBuilder::new()
                    .field("r", datatype.clone())
                    .field("i", datatype)
                    .build()?;
            }
            let mut raw = Vec::new();
            encode(array, Part::Interleaved, &mut raw);
            let shape: Vec<u64> = array.shape().iter().map(|&length| length as u64).collect();
            file.create_dataset(name)
                .with_raw_data(datatype, raw, array.len() as u64)
                .with_shape(&shape);
        }
        Ok(file.finish()?)
    };
    write().map_err(|error| Error::failure(format!("cannot build the HDF5 file: {error}")))
}
