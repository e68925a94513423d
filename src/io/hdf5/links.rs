//! The members of a group. hdf5-pure shows hard links alone, and fails on a soft one in an old group.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use super::header::{Header, LINK, LINK_INFO, SYMBOL_TABLE, visit};
use super::image::Image;
use super::index::{Heap, records};
use crate::Result;
use crate::io::element::damaged;
use crate::io::item::check_entry_count;

/// As in the HDF5 library.
const MAX_SOFT_LINKS: usize = 16;
/// Names and paths are cut here, so that a small file cannot fill memory by repeating one.
const MAX_TEXT_BYTES: usize = 1024;

#[derive(Clone)]
pub(super) enum Link {
    /// The address of an object's header.
    Hard(u64),
    /// A path in this file.
    Soft(String),
    /// A link that cannot be followed: why, and what to do.
    Dead(String),
}

pub(super) type Members = BTreeMap<String, Link>;

/// The groups of a file, each read once.
pub(super) struct Groups<'a> {
    image: &'a Image,
    known: HashMap<u64, Rc<Members>>,
}

impl<'a> Groups<'a> {
    pub(super) fn new(image: &'a Image) -> Self {
        Self { image, known: HashMap::new() }
    }

    /// The links of the object at `address`; none unless it is a group.
    pub(super) fn members(&mut self, address: u64) -> Result<Rc<Members>> {
        if let Some(members) = self.known.get(&address) {
            return Ok(members.clone());
        }
        let members = Rc::new(read_members(self.image, &Header::read(self.image, address)?)?);
        self.known.insert(address, members.clone());
        Ok(members)
    }

    /// The address of the object that a link of `group` leads to, or else why there is none.
    pub(super) fn follow(&mut self, group: u64, link: &Link) -> Result<Result<u64, String>> {
        self.follow_within(group, link, &mut { MAX_SOFT_LINKS })
    }

    fn follow_within(&mut self, group: u64, link: &Link, hops: &mut usize) -> Result<Result<u64, String>> {
        let path = match link {
            Link::Hard(address) => return Ok(Ok(*address)),
            Link::Dead(why) => return Ok(Err(why.clone())),
            Link::Soft(path) => path,
        };
        let mut at = if path.starts_with('/') { self.image.root } else { group };
        let spent = *hops == 0;
        *hops = hops.saturating_sub(1);
        for name in path.split('/').filter(|name| !matches!(*name, "" | ".")) {
            let members = self.members(at)?;
            let Some(link) = members.get(name).filter(|_| !spent) else {
                return Ok(Err(format!(
                    "it links to `{path}`, where there is nothing; save the array itself"
                )));
            };
            match self.follow_within(at, link, hops)? {
                Ok(address) => at = address,
                dead => return Ok(dead),
            }
        }
        Ok(Ok(at))
    }
}

fn read_members(image: &Image, header: &Header) -> Result<Members> {
    let mut members = Members::new();
    let mut count = 0;
    let mut add = |(name, link)| {
        members.insert(name, link);
        count += 1;
        check_entry_count(count)
    };
    for message in &header.0 {
        let mut fields = image.fields(&message.body);
        match message.kind {
            LINK => add(link(image, &message.body)?)?,
            SYMBOL_TABLE => symbol_table(image, fields.address()?, fields.address()?, &mut add)?,
            LINK_INFO => {
                let ordered = fields.skip(1)?.size(1)? & 1;
                let Some(heap) = fields.skip(8 * ordered)?.optional_address()? else { continue };
                let heap = Heap::read(image, heap)?;
                // A record is the hash of a name and then the ID of its link.
                records(image, fields.address()?, |record| {
                    add(match heap.object(image.fields(record).skip(4)?.rest)? {
                        Some(body) => link(image, &body)?,
                        None => ("…".into(), Link::Dead("its name is too long; shorten it".into())),
                    })
                })?;
            }
            _ => {}
        }
    }
    Ok(members)
}

/// Text up to its first zero byte.
fn text(bytes: &[u8]) -> String {
    let bytes = &bytes[..bytes.len().min(MAX_TEXT_BYTES)];
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// A link message, as groups since HDF5 1.8 have them.
fn link(image: &Image, body: &[u8]) -> Result<(String, Link)> {
    let mut fields = image.fields(body);
    let flags = fields.skip(1)?.size(1)?;
    let kind = fields.number(flags >> 3 & 1)?;
    let length = fields.skip(8 * (flags >> 2 & 1) + (flags >> 4 & 1))?.size(1 << (flags & 3))?;
    let name = text(fields.take(length)?);
    if kind == 0 {
        return Ok((name, Link::Hard(fields.address()?)));
    }
    let length = fields.size(2)?;
    let link = match (kind, fields.take(length)?) {
        (1, path) => Link::Soft(text(path)),
        (64, [_, target @ ..]) => {
            let mut parts = target.split(|&byte| byte == 0).map(text);
            let (file, path) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
            Link::Dead(format!(
                "it is an external link to `{path}` in {file}, and those are not supported; \
                 name that file instead, or save a copy of the array in this one"
            ))
        }
        _ => {
            Link::Dead("it is a user-defined link, and those are not supported; save the array itself".into())
        }
    };
    Ok((name, link))
}

/// The original kind of group: a B-tree whose leaves point into a heap of names.
fn symbol_table(
    image: &Image,
    tree: u64,
    heap: u64,
    mut add: impl FnMut((String, Link)) -> Result<()>,
) -> Result<()> {
    let start = image.peek(heap, 32)?;
    let mut fields = image.fields(&start);
    let size = fields.signed("HEAP")?.skip(4)?.length()?;
    let names = image.read(fields.skip(image.widths.length)?.address()?, size)?;
    let name = |at: usize| names.get(at..).map(text).ok_or_else(|| damaged("a name is outside its heap"));

    let pair = image.widths.address + image.widths.length;
    let (mut nodes, mut seen) = (vec![tree], HashSet::new());
    while let Some(address) = nodes.pop() {
        let start = image.read(address, 8)?;
        let count = image.fields(&start).skip(6)?.size(2)?;
        let is_leaf = start.starts_with(b"SNOD");
        let size = if is_leaf { count * (pair + 24) } else { 2 * image.widths.address + count * pair };
        let node = image.read(address, 8 + size as u64)?;
        let mut fields = image.fields(&node);
        if !is_leaf {
            fields.signed("TREE")?.skip(4 + 2 * image.widths.address)?;
            for _ in 0..count {
                let child = fields.skip(image.widths.length)?.address()?;
                visit(&mut seen, child)?;
                nodes.push(child);
            }
            continue;
        }
        fields.skip(8)?;
        for _ in 0..count {
            let (at, object, cached) =
                (fields.size(image.widths.length)?, fields.address()?, fields.number(4)?);
            let path_at = fields.skip(4)?.size(4)?;
            fields.skip(12)?;
            add((name(at)?, if cached == 2 { Link::Soft(name(path_at)?) } else { Link::Hard(object) }))?;
        }
    }
    Ok(())
}
