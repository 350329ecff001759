// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity 0.8.39;

/// One Ghostor server's checkpoints, and the payments for its tokens.
///
/// It has no owner, no upgrade and no way to end. Clients compare the deployed code with their own
/// copy, so any change to this file makes another kind of ledger.
contract Checkpoints {
    /// CALLER SELFDESTRUCT: a contract that hands over its balance as it is made.
    bytes2 private constant FORWARDER = hex"33ff";

    /// Not `immutable`, which would make each deployment's code differ.
    address payable private writer = payable(msg.sender);
    bytes[] private checkpoints;
    mapping(bytes32 => uint256) private collected;

    function publish(uint64 epoch, bytes calldata checkpoint) external {
        require(msg.sender == writer, "not the server's account");
        require(epoch == checkpoints.length, "not the next epoch");
        require(checkpoint.length <= 1152, "too large");
        checkpoints.push(checkpoint);
    }

    function read(uint64 first, uint32 most)
        external
        view
        returns (address account, uint256 count, bytes[] memory page)
    {
        (account, count) = (writer, checkpoints.length);
        uint256 left = first < count ? count - first : 0;
        page = new bytes[](left < most ? left : most);
        for (uint256 i = 0; i < page.length; i++) {
            page[i] = checkpoints[first + i];
        }
    }

    /// An order is paid by a plain transfer to an address that its hash determines.
    function paid(bytes32 order) public view returns (uint256 total, uint256 uncollected) {
        bytes32 code = keccak256(abi.encodePacked(FORWARDER));
        bytes32 place = keccak256(abi.encodePacked(hex"ff", address(this), order, code));
        uncollected = address(uint160(uint256(place))).balance;
        total = collected[order] + uncollected;
    }

    /// Moves payments to the server's account. Anyone may, since they go on counting as paid.
    function collect(bytes32[] calldata orders) external {
        for (uint256 i = 0; i < orders.length; i++) {
            bytes32 order = orders[i];
            (uint256 total, uint256 uncollected) = paid(order);
            if (uncollected == 0) continue;
            collected[order] = total;
            address forwarder;
            assembly ("memory-safe") {
                mstore(0, FORWARDER)
                forwarder := create2(0, 0, 2, order)
            }
            require(forwarder != address(0), "cannot collect");
        }
        (bool sent,) = writer.call{value: address(this).balance}("");
        require(sent, "the account takes no payment");
    }
}
