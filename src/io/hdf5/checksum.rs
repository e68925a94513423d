//! The checksum that ends HDF5's newer structures: Bob Jenkins' lookup3 hash.

use crate::Result;
use crate::io::element::damaged;

fn lookup3(bytes: &[u8]) -> u32 {
    let mut state = [0xdead_beef_u32.wrapping_add(bytes.len() as u32); 3];
    let mut blocks = bytes.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        for (at, &byte) in block.iter().enumerate() {
            state[at / 4] = state[at / 4].wrapping_add(u32::from(byte) << (8 * (at % 4)));
        }
        if blocks.peek().is_some() {
            for (round, turn) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let [a, b, c] = [0, 1, 2].map(|word| (round + word) % 3);
                state[a] = state[a].wrapping_sub(state[c]) ^ state[c].rotate_left(turn);
                state[c] = state[c].wrapping_add(state[b]);
            }
        } else {
            for (round, turn) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
                let [b, c] = [1, 2].map(|word| (round + word) % 3);
                state[c] = (state[c] ^ state[b]).wrapping_sub(state[b].rotate_left(turn));
            }
        }
    }
    state[2]
}

/// The block with its checksum appended.
pub(super) fn sealed(mut block: Vec<u8>) -> Vec<u8> {
    block.extend(lookup3(&block).to_le_bytes());
    block
}

/// The block without its checksum, if that is right.
pub(super) fn verify(block: &[u8]) -> Result<&[u8]> {
    match block.split_last_chunk() {
        Some((content, &sum)) if lookup3(content) == u32::from_le_bytes(sum) => Ok(content),
        _ => Err(damaged("a checksum does not match")),
    }
}

#[test]
fn the_hash_has_its_published_values() {
    assert_eq!(lookup3(b""), 0xdead_beef);
    assert_eq!(lookup3(b"Four score and seven years ago"), 0x1777_0551);
}
