//! Ids, names and phrases, as people save them.
#![no_main]

use ghostor_fuzz::typed;
use ghostor_proto::payment::{Membership, Voucher};
use ghostor_proto::{Name, ObjectId, Seed, ServerId, UserId, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    typed::<UserId>(bytes);
    typed::<ServerId>(bytes);
    typed::<ObjectId>(bytes);
    let _ = text::decode_settings(bytes);
    let Ok(text) = text::decode(bytes) else { return };
    let _ = (text.parse::<Voucher>(), text.parse::<Membership>());
    if let Ok(name) = text.parse::<Name>() {
        assert_eq!(name.as_str().parse(), Ok(name.clone()));
    }
    if let Ok(seed) = Seed::from_phrase(&text) {
        assert_eq!(Seed::from_phrase(&seed.phrase()).unwrap().user_id(), seed.user_id());
    }
});
