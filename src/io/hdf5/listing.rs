//! Walking the groups of a file, with the conventions of MATLAB and Octave.

use std::fmt::Display;
use std::sync::Arc;

use hdf5_pure::{AttrValue, Datatype};

use super::header::{DATASPACE, EXTERNAL_FILES, Header, LAYOUT};
use super::image::Image;
use super::links::{Groups, Link};
use super::numbers::{Numbers, shape_of};
use super::view::{self, Attributes};
use super::{explain, restate};
use crate::Result;
use crate::error::ensure;
use crate::io::array::MAX_AXES;
use crate::io::element::{Element, assemble, damaged};
use crate::io::guard::guarded;
use crate::io::item::{Item, Loaded, check_entry_count, printable};
use crate::io::mat::{CELL_ADVICE, MAX_DEPTH, OBJECT_ADVICE, TEXT_ADVICE, as_index};
use crate::io::samples::{Opener, Openers};
use crate::io::sparse::Sparse;
use crate::io::{Array, Values};

pub(super) struct Listing<'a> {
    pub items: Vec<Item>,
    /// What soft links repeat under the same last name. Listing it would make every search a tie.
    pub aliases: Vec<Item>,
    pub openers: Openers,
    image: &'a Image,
    groups: Groups<'a>,
    /// The groups from the root to the current one, to which a link may lead back.
    path: Vec<u64>,
    /// Links can lead to one group in countless ways, so the walk counts those that it follows.
    links: usize,
    /// The soft links to groups. They are entered last, so that they cost no listed array its place.
    shortcuts: Vec<(String, u64)>,
}

impl<'a> Listing<'a> {
    pub(super) fn of(image: &'a Image) -> Result<Self> {
        let (items, aliases, openers, path, shortcuts) = Default::default();
        let mut listing =
            Self { items, aliases, openers, image, groups: Groups::new(image), path, links: 0, shortcuts };
        listing.add_members(image.root, "")?;
        let listed = listing.items.len();
        for (name, group) in std::mem::take(&mut listing.shortcuts) {
            let added =
                Header::read(image, group).and_then(|header| listing.add_group(&name, group, &header));
            listing.items.extend(added.err().map(|error| unreadable(&name, error)));
        }
        listing.aliases.extend(listing.items.drain(listed..));
        listing.items.sort_by(|a, b| a.entry.name.cmp(&b.entry.name));
        Ok(listing)
    }

    fn add_members(&mut self, group: u64, prefix: &str) -> Result<()> {
        let (members, depth) = (self.groups.members(group)?, self.path.len());
        ensure!(depth <= MAX_DEPTH, "groups nest more than {MAX_DEPTH} deep; save the array on its own");
        for (leaf, link) in members.iter() {
            self.links += 1;
            check_entry_count(self.links)?;
            self.path.push(group);
            let name = format!("{prefix}{leaf}");
            if let Err(error) = guarded(|| self.add_member(group, leaf, &name, link)) {
                self.items.push(unreadable(&name, error));
            }
            self.path.truncate(depth);
        }
        check_entry_count(self.links)
    }

    fn add_member(&mut self, group: u64, leaf: &str, name: &str, link: &Link) -> Result<()> {
        let address = match self.groups.follow(group, link)? {
            Ok(address) => address,
            Err(why) => {
                self.items.push(Item::unsupported(name, &[], "link", why));
                return Ok(());
            }
        };
        let header = Header::read(self.image, address)?;
        if header.is_dataset() {
            let item = self.dataset(name, &header, self.image.matlab)?;
            match link {
                Link::Soft(path) if name != leaf && path.rsplit('/').next() == Some(leaf) => {
                    self.aliases.push(item);
                }
                _ => self.items.push(item),
            }
        // MATLAB keeps the contents of cells and objects in `#refs#` and `#subsystem#`.
        } else if header.is_group() && !leaf.starts_with('#') && !self.path.contains(&address) {
            match link {
                Link::Soft(_) => self.shortcuts.push((name.to_owned(), address)),
                _ => self.add_group(name, address, &header)?,
            }
        }
        Ok(())
    }

    /// The address and header of a group's member, if it has one of this name.
    fn member(&mut self, group: u64, name: &str) -> Result<Option<(u64, Header)>> {
        match self.groups.members(group)?.get(name) {
            Some(&Link::Hard(address)) => Ok(Some((address, Header::read(self.image, address)?))),
            _ => Ok(None),
        }
    }

    fn add_group(&mut self, name: &str, group: u64, header: &Header) -> Result<()> {
        let attributes = view::attributes(self.image, header)?;
        let item = if let Some(rows) = attributes.get("MATLAB_sparse").and_then(AttrValue::as_u64) {
            self.sparse(name, group, rows as usize, class(&attributes) == Some("logical"))?
        } else if attributes.contains_key("OCTAVE_NEW_FORMAT") {
            let (_, kind) = self.member(group, "type")?.ok_or_else(|| damaged("a variable has no type"))?;
            let kind = view::dataset(self.image, &kind)?.read_string().map_err(explain)?.concat();
            let dense = ["matrix", "scalar", "bool"].iter().any(|word| kind.ends_with(word));
            match self.member(group, "value")? {
                Some((fields, _)) if kind == "scalar struct" => {
                    return self.add_members(fields, &format!("{name}."));
                }
                Some((_, value))
                    if dense
                        && value.is_dataset()
                        && !view::attributes(self.image, &value)?.contains_key("OCTAVE_EMPTY_MATRIX") =>
                {
                    self.dataset(name, &value, true)?
                }
                _ => Item::unsupported(name, &[], &kind, "if it is numeric, save it with `save -v7`"),
            }
        } else if class(&attributes).is_some_and(|class| class != "struct") {
            Item::unsupported(name, &[], "object", OBJECT_ADVICE)
        } else {
            return self.add_members(group, &format!("{name}."));
        };
        self.items.push(item);
        Ok(())
    }

    fn dataset(&mut self, name: &str, header: &Header, column_major: bool) -> Result<Item> {
        let (dataset, attributes) =
            (view::dataset(self.image, header)?, view::attributes(self.image, header)?);
        let mut shape = shape_of(&dataset)?;
        if column_major {
            shape.reverse();
        }
        let refuse = |dtype, why| Ok(Item::unsupported(name, &shape, dtype, why));
        if let Some((dtype, why)) = stored_elsewhere(header) {
            return refuse(dtype, why);
        }
        let numeric = |class: &str| {
            matches!(class, "double" | "single" | "logical")
                || class.trim_start_matches('u').starts_with("int")
        };
        match (class(&attributes), dataset.datatype().map_err(explain)?) {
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
        let numbers = Arc::new(Numbers::new(dataset, self.image.length)?);
        if attributes.get("MATLAB_empty").and_then(AttrValue::as_u64) == Some(1) {
            // An empty array is stored as its shape.
            ensure!(numbers.count <= MAX_AXES, "it has more than {MAX_AXES} axes");
            let lengths = numbers.read()?;
            let shape =
                (0..lengths.len()).map(|i| as_index(lengths.get(i).re)).collect::<Result<Vec<_>>>()?;
            return Ok(Item::loaded(name, Array::new(shape, Vec::<f64>::new())?));
        }
        let dtype = if logical { Element::Bool } else { numbers.element }.name(numbers.complex);
        if !(column_major || logical || shape.is_empty()) {
            let numbers = numbers.clone();
            let opener: Opener = Box::new(move || Ok(Box::new(numbers.clone().rows()?)));
            self.openers.insert(printable(name), (shape.clone(), opener));
        }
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

    fn sparse(&mut self, name: &str, group: u64, rows: usize, logical: bool) -> Result<Item> {
        let image = self.image;
        let numbers = |header: Header| Numbers::new(view::dataset(image, &header)?, image.length);
        let mut part = |name| self.member(group, name)?.map(|(_, header)| numbers(header)).transpose();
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

/// For a dataset whose numbers are not in this file: what it is, and what to do.
fn stored_elsewhere(header: &Header) -> Option<(&'static str, &'static str)> {
    let body = |kind| header.find(kind).filter(|message| !message.shared).map(|message| &message.body[..]);
    match (body(LAYOUT), body(DATASPACE), body(EXTERNAL_FILES)) {
        (Some([4 | 5, restate::VIRTUAL, ..]), ..) => Some((
            "virtual",
            "virtual datasets are not supported; save a plain copy, in h5py with `new[name] = old[name][()]`",
        )),
        (.., Some(_)) => Some((
            "external",
            "storage in external files is not supported; save a plain copy, in h5py with \
             `new[name] = old[name][()]`",
        )),
        (_, Some([2, _, _, 2, ..]), _) => Some(("null", "it has neither shape nor values; save an array")),
        _ => None,
    }
}
