//! Content that shows whose it is, so that a read can be checked without remembering the writes.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const LABEL_BYTES: usize = 10;

/// A value is its object's number, an offset, and the noise from that offset on.
pub struct Values {
    noise: Vec<u8>,
    body_len: usize,
}

impl Values {
    pub fn of_size(size: usize) -> Self {
        let body_len = size.saturating_sub(LABEL_BYTES);
        let mut noise = vec![0; body_len + usize::from(u16::MAX)];
        SmallRng::seed_from_u64(0).fill_bytes(&mut noise);
        Self { noise, body_len }
    }

    pub fn make(&self, object: u64, offset: u16) -> Vec<u8> {
        [&object.to_le_bytes(), &offset.to_le_bytes()[..], self.body(offset)].concat()
    }

    /// Whether `value` was made for `object`. That it is the latest is the verifier's to check.
    pub fn belongs_to(&self, object: u64, value: &[u8]) -> bool {
        let rest = value.strip_prefix(&object.to_le_bytes()).and_then(<[u8]>::split_first_chunk);
        rest.is_some_and(|(offset, body)| body == self.body(u16::from_le_bytes(*offset)))
    }

    fn body(&self, offset: u16) -> &[u8] {
        &self.noise[offset.into()..][..self.body_len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_to_a_value_shows() {
        let values = Values::of_size(64);
        let value = values.make(7, u16::MAX);
        assert!(value.len() == 64 && values.belongs_to(7, &value));
        assert!(!values.belongs_to(8, &value) && !values.belongs_to(7, &value[..63]));
        for at in 0..value.len() {
            let mut changed = value.clone();
            changed[at] ^= 1;
            assert!(!values.belongs_to(7, &changed));
        }
    }
}
