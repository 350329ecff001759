//! The contract in `contract/`, as its callers see it.

use alloy_primitives::{Address, hex};
use ghostor_proto::Hash;

alloy_sol_types::sol! {
    function publish(uint64 epoch, bytes checkpoint);
    function read(uint64 first, uint32 most) returns (address account, uint256 count, bytes[] page);
    function paid(bytes32 order) returns (uint256 total, uint256 uncollected);
    function collect(bytes32[] orders);
}

const CREATION: &str = include_str!("../../contract/creation.hex");
const DEPLOYED: &str = include_str!("../../contract/deployed.hex");
const FORWARDER: [u8; 2] = [0x33, 0xff];

/// Creation code that does to the coins it is sent what `collect` does to a payment. It returns the
/// word 1 if the forwarder was made and has handed them back.
#[rustfmt::skip]
pub const FORWARDER_TRIAL: [u8; 28] = [
    0x61, FORWARDER[0], FORWARDER[1], 0x60, 0, 0x52, // mstore(0, FORWARDER)
    0x60, 0, 0x60, 2, 0x60, 30, 0x34, 0xf5, 0x15,    // iszero(create2(callvalue(), 30, 2, 0))
    0x34, 0x47, 0x10,                                // lt(selfbalance(), callvalue())
    0x17, 0x15, 0x60, 0, 0x52,                       // mstore(0, iszero(or(…, …)))
    0x60, 32, 0x60, 0, 0xf3,                         // return(0, 32)
];

pub fn creation_code() -> Vec<u8> {
    hex::decode(CREATION.trim()).unwrap_or_default()
}

/// A look-alike could let its deployer change a checkpoint, or show each reader another.
pub fn is_ours(code: &[u8]) -> bool {
    hex::encode(code) == DEPLOYED.trim()
}

pub fn deposit_address(contract: Address, order: Hash) -> Address {
    contract.create2_from_code(order.0, FORWARDER)
}
