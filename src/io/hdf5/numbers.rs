//! The numbers of a dataset.

use hdf5_pure::{Dataset, Datatype, DatatypeByteOrder, Layout};
use num_complex::Complex;

use super::explain;
use crate::io::Values;
use crate::io::array::entry_count;
use crate::io::element::{Element, check_claim};
use crate::io::guard::guarded;
use crate::io::memory::{check_array_room, check_room};
use crate::{Error, Result};

pub(super) fn shape_of(dataset: &Dataset) -> Result<Vec<usize>> {
    let lengths = dataset.shape().map_err(explain)?;
    let shape: Vec<usize> = lengths.into_iter().map(|n| n.try_into().unwrap_or(usize::MAX)).collect();
    entry_count(&shape).map(|_| shape)
}

/// A dataset of real numbers, or of pairs of them.
pub(super) struct Numbers {
    dataset: Dataset,
    pub element: Element,
    big_endian: bool,
    pub complex: bool,
    pub count: usize,
    file_bytes: u64,
}

impl Numbers {
    pub(super) fn new(dataset: Dataset, file_bytes: u64) -> Result<Self> {
        let datatype = dataset.datatype().map_err(explain)?;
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

    pub(super) fn read(&self) -> Result<Values> {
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
        match self.dataset.layout().map_err(explain)? {
            Layout::Chunked { chunk_shape, .. } => {
                let entries: f64 = chunk_shape.iter().map(|&n| n as f64).product();
                let bytes = (4.0 * entries + self.count as f64) * entry_bytes as f64;
                check_room(bytes, "reading its chunks")?;
            }
            // What was never written takes no room in the file, and reads as the fill value.
            Layout::Contiguous { address: None, .. } => {}
            _ => check_claim((self.count as u64).saturating_mul(entry_bytes), self.file_bytes)?,
        }
        check_array_room(self.count, parts * self.element.size().max(self.element.loaded_size()))?;
        self.dataset.read_raw().map_err(explain)
    }
}

fn pairs<T: Copy>(parts: &[T]) -> Vec<Complex<T>> {
    parts.as_chunks().0.iter().map(|&[re, im]| Complex::new(re, im)).collect()
}

/// The element and whether it is big-endian.
fn real_type(datatype: &Datatype) -> Option<(Element, bool)> {
    let (element, order) = match datatype {
        Datatype::FixedPoint { size, byte_order, layout } if u32::from(layout.bit_precision) / 8 == *size => {
            (Element::of_kind(if layout.signed { 'i' } else { 'u' }, *size as usize)?, byte_order)
        }
        Datatype::FloatingPoint { size, byte_order, layout } => {
            let element = match (size, layout.exponent_size, layout.mantissa_size) {
                (2, 5, 10) => Element::F16,
                (2, 8, 7) => Element::Bf16,
                (4, 8, 23) => Element::F32,
                (8, 11, 52) => Element::F64,
                (16, 15, 64) => Element::F80,
                (16, 15, 112) => Element::F128,
                _ => return None,
            };
            (element, byte_order)
        }
        // This is how h5py stores NumPy's bool.
        Datatype::Enumeration { size: 1, members, .. }
            if members.iter().map(|member| &*member.name).eq(["FALSE", "TRUE"]) =>
        {
            return Some((Element::Bool, false));
        }
        _ => return None,
    };
    (*order != DatatypeByteOrder::Vax).then_some((element, *order == DatatypeByteOrder::BigEndian))
}
