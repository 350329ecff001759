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
