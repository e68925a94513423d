//! Writing plain HDF5.

use hdf5_pure::{
    CompoundTypeBuilder, EnumTypeBuilder, FileBuilder, make_f32_type, make_f64_type, make_i8_type,
};

use crate::io::Array;
use crate::io::element::{Element, Part, encode, part_type};
use crate::{Error, Result};

/// A plain HDF5 file in C order, with the types that h5py maps to NumPy's complex and bool.
pub(in crate::io) fn to_bytes(arrays: &[(&str, &Array)]) -> Result<Vec<u8>> {
    let write = || -> Result<_, Box<dyn std::error::Error>> {
        let mut file = FileBuilder::new();
        for (name, array) in arrays {
            let mut datatype = match part_type(array) {
                Element::Bool => {
                    EnumTypeBuilder::with_base(make_i8_type()).value("FALSE", 0).value("TRUE", 1).build()?
                }
                Element::F32 => make_f32_type(),
                _ => make_f64_type(),
            };
            if array.is_complex() {
                datatype =
                    CompoundTypeBuilder::new().field("r", datatype.clone()).field("i", datatype).build()?;
            }
            let mut raw = Vec::new();
            encode(array, Part::Interleaved, &mut raw);
            let shape: Vec<u64> = array.shape().iter().map(|&length| length as u64).collect();
            file.create_dataset(name).with_raw_data(datatype, raw, array.len() as u64).with_shape(&shape);
        }
        Ok(file.finish()?)
    };
    write().map_err(|error| Error::failure(format!("cannot build the HDF5 file: {error}")))
}
