//! A header that a malicious owner has signed, as a member and as the owner open it.
#![no_main]

use std::sync::LazyLock;

use ghostor_fuzz::canonical;
use ghostor_proto::{CheckedHeader, Header, OwnerKeys, Seed, ServerId};

static SERVER: LazyLock<ServerId> = LazyLock::new(|| {
    "gsrv1q9z9trz0yvptx33jxzua5jm4tqhmlg04zty7jsxrr7a4ldjgsmhg2zcsp3f".parse().unwrap()
});

/// The seeds are this user's headers.
static OWNER: LazyLock<(Seed, OwnerKeys)> = LazyLock::new(|| {
    let seed = Seed::from_phrase(&format!("{}art", "abandon ".repeat(23))).unwrap();
    let keys = seed.owner_keys(*SERVER, &"chart".parse().unwrap());
    (seed, keys)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (seed, owner) = &*OWNER;
    if let Some(header) = canonical::<Header>(bytes)
        && let Ok(header) = CheckedHeader::new(&owner.signing.sign(header), *SERVER, owner.object())
    {
        let _ = header.acl(owner);
        if let Ok(Some(keys)) = header.unlock(&seed.exchange_secret()) {
            assert_eq!(keys.read.public(), header.summary().read_key);
        }
    }
});
