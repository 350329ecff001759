//! Ed25519 through our own wrappers: the values of RFC 8032, section 7.1, and computed edge cases.
#![cfg(test)]

use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::edwards::CompressedEdwardsY;
use curve25519_dalek::{EdwardsPoint, Scalar};
use ghostor_proto::crypto::{Secret, SigningKey, VerifyingKey};
use sha2::{Digest, Sha512};

/// The secret key, the public key, the message, and the signature's two halves.
const RFC_8032: [[&str; 5]; 4] = [
    [
        "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60",
        "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a",
        "",
        "e5564300c360ac729086e2cc806e828a84877f1eb8e5d974d873e06522490155",
        "5fb8821590a33bacc61e39701cf9b46bd25bf5f0595bbe24655141438e7a100b",
    ],
    [
        "4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb",
        "3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c",
        "72",
        "92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da",
        "085ac1e43e15996e458f3613d0f11d8c387b2eaeb4302aeeb00d291612bb0c00",
    ],
    [
        "c5aa8df43f9f837bedb7442f31dcb7b166d38535076f094b85ce3a2e0b4458f7",
        "fc51cd8e6218a1a38da47ed00230f0580816ed13ba3303ac5deb911548908025",
        "af82",
        "6291d657deec24024827e69c3abe01a30ce548a284743a445e3680d7db5ac3ac",
        "18ff9b538d16f290ae67f760984dc6594a7c15e9716ed28dc027beceea1ec40a",
    ],
    [
        "833fe62409237b9d62ec77587520911e9a759cec1d19755b7da901b96dca3d42",
        "ec172b93ad5e563bf4932c70e1245034c35467ef2efd4d64ebf819683467e2bf",
        "ddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a\
         2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f",
        "dc2a4459e7369633a52b1bf277839a00201009a3efbf3ecb69bea2186c26b589",
        "09351fc9ac90b3ecfdfbc7c66431e0303dca179c138ac17ad9bef1177331a704",
    ],
];

type Bytes = [u8; 32];

fn bytes(text: &str) -> Bytes {
    hex::decode(text).unwrap().try_into().unwrap()
}

fn accepts(key: Bytes, message: &[u8], r: Bytes, s: Bytes) -> bool {
    VerifyingKey(key).verify(message, &[r, s].concat().try_into().unwrap()).is_ok()
}

fn challenge(key: Bytes, message: &[u8], r: Bytes) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&Sha512::digest([&r, &key, message].concat()).into())
}

fn times_base(scalar: u64) -> EdwardsPoint {
    EdwardsPoint::mul_base(&scalar.into())
}

/// Every encoding of the eight points of small order: with either sign bit, and with `y + p` for
/// `y` where that fits.
fn small_order_encodings() -> Vec<(Bytes, EdwardsPoint)> {
    let beyond_p =
        (0xed..=0xff).map(|low| std::array::from_fn(|at| if at == 0 { low } else { 0xff }));
    let ys = EIGHT_TORSION.iter().map(|point| point.compress().0).chain(beyond_p);
    let mut encodings: Vec<Bytes> = ys
        .flat_map(|y| {
            [y[31] & 0x7f, y[31] | 0x80]
                .map(|top| std::array::from_fn(|at| if at == 31 { top } else { y[at] }))
        })
        .collect();
    encodings.sort();
    encodings.dedup();
    let points =
        encodings.into_iter().filter_map(|y| Some((y, CompressedEdwardsY(y).decompress()?)));
    let small: Vec<_> = points.filter(|(_, point)| point.is_small_order()).collect();
    assert_eq!(small.len(), 14);
    small
}

#[test]
fn the_values_of_rfc_8032_hold_and_none_with_a_bit_flipped() {
    for [secret, public, message, r, s] in RFC_8032 {
        assert_eq!(SigningKey::new(&Secret::from_bytes(bytes(secret))).public().0, bytes(public));
        let (message, parts) = (hex::decode(message).unwrap(), [public, r, s].map(bytes));
        let check = |[key, r, s]: [Bytes; 3], message: &[u8]| accepts(key, message, r, s);
        assert!(check(parts, &message));
        assert!(!check(parts, &[&message[..], &[0]].concat()));
        for (part, bit) in
            (0..3).flat_map(|part| [0, 100, 252, 253, 254, 255].map(|bit| (part, bit)))
        {
            let mut flipped = parts;
            flipped[part][bit / 8] ^= 1 << (bit % 8);
            assert!(!check(flipped, &message), "bit {bit} of part {part}");
        }
    }
}

#[test]
fn an_unreduced_scalar_is_refused() {
    let order_less_one = (-Scalar::ONE).to_bytes();
    for [_, public, message, r, reduced] in RFC_8032 {
        let mut s = bytes(reduced);
        // So many times the group's order fit on top of it in 256 bits.
        for _ in 0..14 {
            let mut carry = 1;
            for (digit, added) in s.iter_mut().zip(order_less_one) {
                let sum = u16::from(*digit) + u16::from(added) + carry;
                (*digit, carry) = (sum as u8, sum >> 8);
            }
            assert_eq!(Scalar::from_bytes_mod_order(s).to_bytes(), bytes(reduced));
            assert!(!accepts(bytes(public), &hex::decode(message).unwrap(), bytes(r), s));
        }
    }
}

#[test]
fn a_key_of_small_order_verifies_nothing_in_any_encoding() {
    let (r, s) = (times_base(5).compress().0, Scalar::from(5_u64).to_bytes());
    for (key, point) in small_order_encodings() {
        // For one message in eight at least, the key drops out of the equation.
        let drops_out = |message: &u8| -point * challenge(key, &[*message], r) == times_base(0);
        let message = (0..=u8::MAX).find(drops_out).unwrap();
        assert!(!accepts(key, &[message], r, s), "{}", hex::encode(key));
    }
}

#[test]
fn a_commitment_of_small_order_is_refused_in_any_encoding() {
    // A key with a part of order 8 lets its holder satisfy the equation with each such commitment.
    let (secret, point) = (Scalar::from(7_u64), times_base(7) + EIGHT_TORSION[1]);
    let key = point.compress().0;
    for (r, commitment) in small_order_encodings() {
        let solve = |message: u8| {
            let k = challenge(key, &[message], r);
            let holds = EdwardsPoint::mul_base(&(k * secret)) - point * k == commitment;
            holds.then(|| (message, (k * secret).to_bytes()))
        };
        let (message, s) = (0..=u8::MAX).find_map(solve).unwrap();
        assert!(!accepts(key, &[message], r, s), "{}", hex::encode(r));
    }
}

#[test]
fn a_signature_that_holds_only_times_the_cofactor_is_refused() {
    let key = times_base(7).compress().0;
    for (index, torsion) in EIGHT_TORSION.iter().enumerate() {
        let r = (times_base(5) + torsion).compress().0;
        let s = Scalar::from(5_u64) + challenge(key, b"m", r) * Scalar::from(7_u64);
        assert_eq!(accepts(key, b"m", r, s.to_bytes()), index == 0);
    }
}

/// If a server and a released verifier differed here, a client could frame the server.
#[test]
fn keys_and_commitments_of_mixed_order_get_the_verdict_of_format_1() {
    let mut accepted = 0;
    for (in_key, in_r) in EIGHT_TORSION.iter().flat_map(|a| EIGHT_TORSION.map(|r| (a, r))) {
        let [key, r] =
            [times_base(7) + in_key, times_base(5) + in_r].map(|point| point.compress().0);
        for message in (0..8).map(|byte| [byte]) {
            let s = Scalar::from(5_u64) + challenge(key, &message, r) * Scalar::from(7_u64);
            let signature = ed25519_dalek::Signature::from_components(r, s.to_bytes());
            let released = ed25519_dalek::VerifyingKey::from_bytes(&key).unwrap();
            let is_due = released.verify_strict(&message, &signature).is_ok();
            assert_eq!(accepts(key, &message, r, s.to_bytes()), is_due);
            accepted += u32::from(is_due);
        }
    }
    assert!((32..128).contains(&accepted), "about one in eight holds, and {accepted} do");
}
