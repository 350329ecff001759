//! X25519 through our own wrappers: the values of RFC 7748, and computed edge cases.
#![cfg(test)]

use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::{EdwardsPoint, Scalar};
use ghostor_proto::crypto::{ExchangeKey, ExchangeSecret, Secret};

type Bytes = [u8; 32];

const ALICE: &str = "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a";

fn bytes(text: &str) -> Bytes {
    hex::decode(text).unwrap().try_into().unwrap()
}

fn agree(secret: Bytes, public: Bytes) -> Option<Bytes> {
    let shared = ExchangeSecret::new(&Secret::from_bytes(secret)).agree(&ExchangeKey(public));
    shared.ok().map(|shared| *shared.expose())
}

fn small(number: u8) -> Bytes {
    std::array::from_fn(|at| if at == 0 { number } else { 0 })
}

/// `p + offset`, where `p` is 2^255 - 19.
fn near_p(offset: i8) -> Bytes {
    let mut number = [0xff; 32];
    (number[0], number[31]) = (0xed_u8.checked_add_signed(offset).unwrap(), 0x7f);
    number
}

fn with_top_bit(mut number: Bytes) -> Bytes {
    number[31] |= 0x80;
    number
}

#[test]
fn the_products_of_rfc_7748_section_5_2() {
    for [scalar, point, product] in [
        [
            "a546e36bf0527c9d3b16154b82465edd62144c0ac1fc5a18506a2244ba449ac4",
            "e6db6867583030db3594c1a424b15f7c726624ec26b3353b10a903a6d0ab1c4c",
            "c3da55379de9c6908e94ea4df28d084f32eccf03491c71f754b4075577a28552",
        ],
        [
            "4b66e9d4d1b4673c5ad22691957d6af5c11b6421e0ea01d42ca4169e7918ba0d",
            "e5210f12786811d3f4b7959d0538ae2c31dbe7106fc03c3efc4cd549c715a493",
            "95cbde9476e8907d7aade45cb4b873f88b595a68799fa152e6f8f7647aac7957",
        ],
    ] {
        assert_eq!(agree(bytes(scalar), bytes(point)), Some(bytes(product)));
    }
    let step = |&(k, u): &(Bytes, Bytes)| Some((agree(k, u)?, k));
    let rounds = std::iter::successors(Some((small(9), small(9))), step);
    let rounds: Vec<_> = rounds.take(1001).map(|(k, _)| hex::encode(k)).collect();
    assert_eq!(rounds[1], "422c8e7a6227d7bca1350b3e2bb7279f7897b87bb6854b783c60e80311ae3079");
    assert_eq!(rounds[1000], "684cf59ba83309552800ef566f2f4d3c1c3887c49360e3875f2eb94d99532c51");
}

#[test]
fn the_exchange_of_rfc_7748_section_6_1() {
    let secrets =
        [ALICE, "5dab087e624a8a4b79e17f8b83800ee66f3bb1292618b6fd1c2f8b27ff88e0eb"].map(bytes);
    let publics = secrets.map(|secret| ExchangeSecret::new(&Secret::from_bytes(secret)).public().0);
    assert_eq!(
        publics.map(hex::encode),
        [
            "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a",
            "de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f",
        ]
    );
    let shared = bytes("4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742");
    assert_eq!([agree(secrets[0], publics[1]), agree(secrets[1], publics[0])], [Some(shared); 2]);
}

#[test]
fn a_key_of_small_order_is_refused_in_any_encoding() {
    let on_the_curve = EIGHT_TORSION.map(|point| point.to_montgomery().0);
    // -1 is of small order on the twist, and the other two are 0 and 1 unreduced.
    for key in on_the_curve.into_iter().chain([-1, 0, 1].map(near_p)) {
        for key in [key, with_top_bit(key)] {
            assert_eq!(agree(bytes(ALICE), key), None, "{}", hex::encode(key));
        }
    }
}

#[test]
fn other_forms_of_a_key_give_the_same_secret() {
    let shared = |key| agree(bytes(ALICE), key).unwrap();
    for u in 2..19 {
        assert_eq!(shared(near_p(u as i8)), shared(small(u)));
        assert_eq!(shared(with_top_bit(small(u))), shared(small(u)));
    }
    let point = EdwardsPoint::mul_base(&Scalar::from(7_u64));
    for torsion in EIGHT_TORSION {
        assert_eq!(shared((point + torsion).to_montgomery().0), shared(point.to_montgomery().0));
    }
    let mut unclamped = bytes(ALICE);
    (unclamped[0], unclamped[31]) = (unclamped[0] ^ 0x07, unclamped[31] ^ 0xc0);
    assert_eq!(agree(unclamped, small(9)), Some(shared(small(9))));
}
