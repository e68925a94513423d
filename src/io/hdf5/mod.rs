//! HDF5: MAT version 7.3, Octave's `save -hdf5`, and plain files as h5py writes them.

mod legacy;
mod write;

use std::collections::HashMap;
use std::fmt::Display;

use hdf5_pure::{AttrValue, Dataset, Datatype, DatatypeByteOrder, File, Group, Layout};
use num_complex::Complex;

use super::array::{MAX_AXES, entry_count};
use super::element::{Element, MAX_DEFLATE_RATIO, assemble, check_claim, damaged};
use super::guard::guarded;
use super::item::{Item, check_entry_count};
use super::mat::{CELL_ADVICE, MAX_DEPTH, OBJECT_ADVICE, TEXT_ADVICE, as_index};
use super::memory::{check_array_room, check_room};
use super::{Array, Values};
use crate::error::ensure;
use crate::io::item::Loaded;
use crate::io::sparse::Sparse;
use crate::{Error, Result};
pub(super) use write::to_bytes;

const SIGNATURE: &[u8] = b"\x89HDF\r\n\x1a\n";

type Attributes = HashMap<String, AttrValue>;

/// The signature is at the start or, after a user block such as MATLAB's, at a power of two.
pub(super) fn matches(bytes: &[u8]) -> bool {
    [0, 512, 1024, 2048, 4096]
        .iter()
        .any(|&at| bytes.get(at..).is_some_and(|rest| rest.starts_with(SIGNATURE)))
}

/// Takes the bytes, because the HDF5 reader keeps them.
pub(super) fn list(bytes: Vec<u8>) -> Result<(&'static str, Vec<Item>)> {
    let matlab = bytes.starts_with(b"MATLAB");
    let list_file = |bytes: Vec<u8>| {
        let file_bytes = bytes.len() as u64;
        let mut listing =
            Listing { items: Vec::new(), groups: 0, too_deep: false, matlab, legacy: false, file_bytes };
        let file = File::from_bytes(bytes).map_err(damaged)?;
        listing.add_members(&file.root(), "", 0)?;
        Ok((listing, file))
    };
    let (mut listing, file) = guarded(|| list_file(bytes))?;
    if listing.legacy {
        check_room(listing.file_bytes as f64, "reading the file")?;
        let mut bytes = file.as_bytes().to_vec();
        legacy::upgrade_layouts(&mut bytes);
        (listing, _) = guarded(|| list_file(bytes))?;
    }
    listing.items.sort_by(|a, b| a.entry.name.cmp(&b.entry.name));
    Ok((if matlab { "MAT v7.3" } else { "HDF5" }, listing.items))
}

struct Listing {
    items: Vec<Item>,
    /// Links can make a loop, so the walk counts the groups that it enters.
    groups: usize,
    /// Set while the walk backs out of such a loop to the top level.
    too_deep: bool,
    matlab: bool,
    /// Whether some dataset needs [`legacy::upgrade_layouts`].
    legacy: bool,
    file_bytes: u64,
}

impl Listing {
    fn add_members(&mut self, group: &Group, prefix: &str, depth: usize) -> Result<()> {
        for (name, dataset) in group.iter_datasets().map_err(damaged)? {
            check_entry_count(self.items.len() + self.groups)?;
            let name = format!("{prefix}{name}");
            self.legacy |= legacy::is_needed(&dataset);
            let item = guarded(|| self.dataset(&name, dataset, self.matlab));
            self.items.push(item.unwrap_or_else(|error| unreadable(&name, error)));
        }
        // MATLAB keeps the contents of cells and objects in `#refs#` and `#subsystem#`.
        for (name, group) in group.iter_groups().map_err(damaged)?.filter(|(name, _)| !name.starts_with('#'))
        {
            self.groups += 1;
            check_entry_count(self.items.len() + self.groups)?;
            let name = format!("{prefix}{name}");
            if let Err(error) = guarded(|| self.add_group(&name, &group, depth)) {
                if self.too_deep && depth > 0 {
                    return Err(error);
                }
                self.too_deep = false;
                self.items.push(unreadable(&name, error));
            }
        }
        Ok(())
    }

    fn add_group(&mut self, name: &str, group: &Group, depth: usize) -> Result<()> {
        self.too_deep = depth >= MAX_DEPTH;
        ensure!(!self.too_deep, "groups nest more than {MAX_DEPTH} deep; save the array on its own");
        let attributes = group.attrs().map_err(damaged)?;
        let item = if let Some(rows) = attributes.get("MATLAB_sparse").and_then(AttrValue::as_u64) {
            self.sparse(name, group, rows as usize, class(&attributes) == Some("logical"))?
        } else if attributes.contains_key("OCTAVE_NEW_FORMAT") {
            let kind = group.dataset("type").and_then(|kind| kind.read_string()).map_err(damaged)?.concat();
            if kind == "scalar struct" {
                let fields = group.group("value").map_err(damaged)?;
                return self.add_members(&fields, &format!("{name}."), depth + 1);
            }
            let dense = ["matrix", "scalar", "bool"].iter().any(|word| kind.ends_with(word));
            match group.dataset("value") {
                Ok(value)
                    if dense && !value.attrs().map_err(damaged)?.contains_key("OCTAVE_EMPTY_MATRIX") =>
                {
                    self.dataset(name, value, true)?
                }
                _ => Item::unsupported(name, &[], &kind, "if it is numeric, save it with `save -v7`"),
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
            (_, Datatype::String { .. } | Datatype::VariableLength { is_string: true, .. }) => {
                return refuse("string", TEXT_ADVICE);
            }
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
            ensure!(numbers.count <= MAX_AXES, "it has more than {MAX_AXES} axes");
            let lengths = numbers.read()?;
            let shape =
                (0..lengths.len()).map(|i| as_index(lengths.get(i).re)).collect::<Result<Vec<_>>>()?;
            return Ok(Item::loaded(name, Array::new(shape, Vec::<f64>::new())?));
        }
        let dtype = if logical { Element::Bool } else { numbers.element }.name(numbers.complex);
        Ok(Item::numeric(name, &shape.clone(), dtype, move |_| {
            let values =
                if logical { assemble(Element::Bool, numbers.read()?, None) } else { numbers.read()? };
            if column_major {
                Array::from_column_major(&shape, values)
            } else {
                Array::new(shape.clone(), values)
            }
        }))
    }

    fn sparse(&self, name: &str, group: &Group, rows: usize, logical: bool) -> Result<Item> {
        let part =
            |name| group.dataset(name).ok().map(|part| Numbers::new(part, self.file_bytes)).transpose();
        let starts = part("jc")?.ok_or_else(|| damaged("a sparse matrix has no columns"))?;
        // A matrix of zeros has neither of these.
        let (indices, data) = (part("ir")?, part("data")?);
        let shape = [rows, starts.count.saturating_sub(1)];
        let complex = data.as_ref().is_some_and(|data| data.complex);
        let dtype = format!("sparse {}", if logical { Element::Bool } else { Element::F64 }.name(complex));
        Ok(Item::numeric(name, &shape, dtype, move |_| {
            let read =
                |part: &Option<Numbers>| part.as_ref().map_or(Ok(Values::F64(Vec::new())), Numbers::read);
            let mut matrix = Sparse::new(&shape, logical, complex)?;
            let data = read(&data)?;
            matrix
                .add_columns(&read(&indices)?, &starts.read()?, |k| (k < data.len()).then(|| data.get(k)))?;
            Ok(Loaded::Sparse(matrix))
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
    let shape: Vec<usize> = lengths.into_iter().map(|n| n.try_into().unwrap_or(usize::MAX)).collect();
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
                    if matches!((&*re.name, &*im.name), ("real", "imag") | ("r", "i") | ("re", "im")) =>
                {
                    real_type(&re.datatype).filter(|&part| {
                        let width = part.0.size() as u64;
                        real_type(&im.datatype) == Some(part)
                            && (re.byte_offset, im.byte_offset, u64::from(*size)) == (0, width, 2 * width)
                    })
                }
                _ => None,
            },
            _ => None,
        };
        let (element, big_endian) = (pair.or_else(|| real_type(&datatype)))
            .ok_or_else(|| Error::input("its type is not a real or complex number; save a plain array"))?;
        let count = entry_count(&shape_of(&dataset)?)?;
        Ok(Self { dataset, element, big_endian, complex: pair.is_some(), count, file_bytes })
    }

    fn read(&self) -> Result<Values> {
        let parts = 1 + usize::from(self.complex);
        let raw = guarded(|| self.raw(parts))?;
        let values = self.element.decode(&mut &raw[..], parts * self.count, self.big_endian)?;
        drop(raw);
        if !self.complex {
            return Ok(values);
        }
        Ok(match values {
            Values::F32(parts) => pairs(&parts).into(),
            Values::F64(parts) => pairs(&parts).into(),
            _ => {
                return Err(Error::input("its parts are not numbers; save a plain array"));
            }
        })
    }

    /// The stored bytes, once it is clear that the file can hold them and memory can too.
    fn raw(&self, parts: usize) -> Result<Vec<u8>> {
        let entry_bytes = (parts * self.element.size()) as u64;
        let ratio = if self.dataset.filters().is_empty() { 1 } else { MAX_DEFLATE_RATIO };
        check_claim((self.count as u64).saturating_mul(entry_bytes), self.file_bytes * ratio)?;
        check_array_room(self.count, parts * self.element.loaded_size())?;
        if let Layout::Chunked { chunk_shape, .. } = self.dataset.layout().map_err(damaged)? {
            let entries: f64 = chunk_shape.iter().map(|&n| n as f64).product();
            check_room(4.0 * (entries + self.count as f64 / 4.0) * entry_bytes as f64, "reading its chunks")?;
        }
        self.dataset.read_raw().map_err(damaged)
    }
}

fn pairs<T: Copy>(parts: &[T]) -> Vec<Complex<T>> {
    parts.as_chunks().0.iter().map(|&[re, im]| Complex::new(re, im)).collect()
}

/// The element and whether it is big-endian.
fn real_type(datatype: &Datatype) -> Option<(Element, bool)> {
    let (kind, size, order) = match datatype {
        Datatype::FixedPoint { size, byte_order, layout } if u32::from(layout.bit_precision) / 8 == *size => {
            (if layout.signed { 'i' } else { 'u' }, size, byte_order)
        }
        Datatype::FloatingPoint { size, byte_order, layout }
            if matches!((size, layout.mantissa_size), (2, 10) | (4, 23) | (8, 52) | (16, 64)) =>
        {
            ('f', size, byte_order)
        }
        // This is how h5py stores NumPy's bool.
        Datatype::Enumeration { size: 1, members, .. }
            if members.iter().map(|member| &*member.name).eq(["FALSE", "TRUE"]) =>
        {
            return Some((Element::Bool, false));
        }
        _ => return None,
    };
    let element = Element::of_kind(kind, *size as usize).filter(|_| *order != DatatypeByteOrder::Vax)?;
    Some((element, *order == DatatypeByteOrder::BigEndian))
}
