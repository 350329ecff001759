//! Links, addresses and hosts, as people save them.
#![no_main]

use ghostor_fuzz::typed;
use ghostor_proto::{Address, Endpoint, Link};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    typed::<Link>(bytes);
    typed::<Address>(bytes);
    typed::<Endpoint>(bytes);
});
