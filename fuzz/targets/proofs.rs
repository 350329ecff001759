//! A proof file. The input starts with its server's secret key, so that whatever the fuzzer makes of
//! the statements can be signed again, as a malicious server would.
#![no_main]

use ghostor_fuzz::canonical;
use ghostor_proto::Format;
use ghostor_proto::crypto::{Secret, SigningKey};
use ghostor_verifier::check_proof;
use ghostor_verifier::internal::{Proof, Statement};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((secret, file)) = bytes.split_first_chunk() else { return };
    let Some(mut proof) = canonical::<Proof>(file) else {
        return assert!(check_proof(file).is_err());
    };
    let key = SigningKey::new(&Secret::from_bytes(*secret));
    for statement in &mut proof.statements {
        match statement {
            Statement::Checkpoint(signed) => *signed = key.sign(signed.claim().clone()),
            Statement::Mapped(_, head) => {
                head.checkpoint = key.sign(head.checkpoint.claim().clone())
            }
            Statement::Receipt(signed) => *signed = key.sign(signed.claim().clone()),
            Statement::Opened(signed) => *signed = key.sign(*signed.claim()),
            Statement::Refusal(signed) => *signed = key.sign(*signed.claim()),
        }
    }
    if let Ok(finding) = check_proof(&proof.encode()) {
        assert_eq!(proof.descriptor.signing_key, key.public());
        assert!(!finding.story.contains(char::is_control));
    }
});
