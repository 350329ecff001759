//! Project Wycheproof's vectors, through our own wrappers.
//!
//! The vectors are not part of this repository. Set `GHOSTOR_SAMPLES` to a folder that holds
//! `wycheproof/ed25519.json` and `wycheproof/x25519.json`.
#![cfg(test)]

use std::io::Write;
use std::path::PathBuf;

use ghostor_proto::crypto::{ExchangeKey, ExchangeSecret, Secret, VerifyingKey};
use serde_json::Value;

/// Each test case with its group, or `None` if the file is absent.
fn cases(file: &str) -> Option<Vec<(Value, Value)>> {
    let beside = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/samples");
    let samples = PathBuf::from(std::env::var_os("GHOSTOR_SAMPLES").unwrap_or(beside.into()));
    let Ok(bytes) = std::fs::read(samples.join("wycheproof").join(file)) else {
        // Written directly, because the test harness hides `eprintln!`.
        writeln!(std::io::stderr(), "NOT RUN: no wycheproof/{file}; set GHOSTOR_SAMPLES").unwrap();
        return None;
    };
    let vectors: Value = serde_json::from_slice(&bytes).unwrap();
    let mut cases = Vec::new();
    for group in vectors["testGroups"].as_array().unwrap() {
        let key = group["publicKey"].clone();
        cases.extend(group["tests"].as_array().unwrap().iter().map(|t| (key.clone(), t.clone())));
    }
    assert_eq!(Some(cases.len() as u64), vectors["numberOfTests"].as_u64());
    Some(cases)
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn key(value: &Value) -> [u8; 32] {
    bytes(value).try_into().unwrap()
}

#[test]
fn ed25519() {
    for (public, case) in cases("ed25519.json").unwrap_or_default() {
        let accepted = bytes(&case["sig"]).try_into().is_ok_and(|signature| {
            VerifyingKey(key(&public["pk"])).verify(&bytes(&case["msg"]), &signature).is_ok()
        });
        assert_eq!(accepted, case["result"] == "valid", "case {}", case["tcId"]);
    }
}

#[test]
fn x25519() {
    for (_, case) in cases("x25519.json").unwrap_or_default() {
        let secret = ExchangeSecret::new(&Secret::from_bytes(key(&case["private"])));
        let shared = secret.agree(&ExchangeKey(key(&case["public"]))).ok();
        // An all-zero secret is what a low-order key gives.
        let expected = Some(key(&case["shared"])).filter(|shared| *shared != [0; 32]);
        assert_eq!(shared, expected.map(Secret::from_bytes), "case {}", case["tcId"]);
    }
}

#[test]
fn a_low_order_signing_key_verifies_nothing() {
    // With the neutral point as key and as R, and s = 0, the lax equation holds for any message.
    let mut signature = [0; 64];
    signature[0] = 1;
    let neutral = VerifyingKey(signature[..32].try_into().unwrap());
    assert!(neutral.verify(b"anything", &signature).is_err());
}
