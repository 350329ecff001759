use super::*;
use crate::Seed;

const SERVER: ServerId = ServerId(Hash([1; 32]));

fn owner_of(seed: &Seed) -> OwnerKeys {
    seed.owner_keys(SERVER, &"chart".parse().unwrap())
}

fn readers(count: usize) -> Acl {
    (0..count).map(|_| (Seed::generate().user_id(), Access::Read)).collect()
}

/// A header that its owner altered before signing.
fn altered(alice: &Seed, alter: impl FnOnce(&mut Header)) -> Result<CheckedHeader, HeaderError> {
    let owner = owner_of(alice);
    let mut header = Header::seal(&owner, None, &Acl::new()).unwrap().0.claim().clone();
    alter(&mut header);
    CheckedHeader::new(&owner.signing.sign(header), SERVER, owner.object())
}

#[test]
fn each_member_gets_exactly_their_keys() {
    let [alice, writer, reader, stranger] = std::array::from_fn(|_| Seed::generate());
    let acl = Acl::from([(writer.user_id(), Access::Write), (reader.user_id(), Access::Read)]);
    let owner = owner_of(&alice);
    let (signed, keys) = Header::seal(&owner, None, &acl).unwrap();
    let header = CheckedHeader::new(&signed, SERVER, owner.object()).unwrap();

    for (user, writes) in [(&alice, true), (&writer, true), (&reader, false)] {
        let opened = header.unlock(&user.exchange_secret()).unwrap().unwrap();
        assert_eq!((opened.write.is_some(), &opened.object), (writes, &keys.object));
    }
    assert!(header.unlock(&stranger.exchange_secret()).unwrap().is_none());
    assert_eq!(header.acl(&owner), Ok(acl));
    assert_eq!(header.acl(&owner_of(&writer)), Err(HeaderError::SealedAcl));
}

#[test]
fn size_shows_only_the_power_of_two() {
    let owner = owner_of(&Seed::generate());
    let size = |count| {
        let (signed, _) = Header::seal(&owner, None, &readers(count)).unwrap();
        CheckedHeader::new(&signed, SERVER, owner.object()).unwrap();
        signed.claim().encode().len()
    };
    assert_eq!(size(0), size(7));
    assert_eq!(size(8), size(15));
    assert!(size(7) < size(8));
    let too_many = Header::seal(&owner, None, &readers(MAX_SLOTS));
    assert_eq!(too_many.unwrap_err(), HeaderError::TooManyMembers);
}

#[test]
fn only_the_owners_header_for_this_place_is_accepted() {
    let alice = Seed::generate();
    let owner = owner_of(&alice);
    let (signed, _) = Header::seal(&owner, None, &Acl::new()).unwrap();
    let forged = SigningKey::generate().sign(signed.claim().clone());
    for outcome in [
        CheckedHeader::new(&forged, SERVER, owner.object()),
        altered(&alice, |header| header.server = ServerId(Hash([2; 32]))),
        altered(&alice, |header| header.object = SigningKey::generate().public().into()),
    ] {
        assert_eq!(outcome.unwrap_err(), HeaderError::NotOwners);
    }
}

#[test]
fn misshapen_headers_are_refused() {
    let alterations: [fn(&mut Header); 4] = [
        |header| header.slots.truncate(4),
        |header| header.slots.push(header.slots[7].clone()),
        |header| header.slots.reverse(),
        |header| header.sealed_acl.resize(1000, 0),
    ];
    for alter in alterations {
        assert_eq!(altered(&Seed::generate(), alter).unwrap_err(), HeaderError::Shape);
    }
}

#[test]
fn keys_that_the_header_does_not_commit_to_are_refused() {
    let alice = Seed::generate();
    let unlock = |alter: fn(&mut Header)| {
        altered(&alice, alter).unwrap().unlock(&alice.exchange_secret()).unwrap_err()
    };
    assert_eq!(unlock(|h| h.object_key_commitment = Hash::ZERO), HeaderError::WrongKeys);
    assert_eq!(unlock(|h| h.read_key = h.write_key), HeaderError::WrongKeys);
    assert_eq!(unlock(|h| h.ephemeral = ExchangeKey([0; 32])), HeaderError::LowOrderKey);
}

#[test]
fn nothing_is_sealed_to_a_low_order_key() {
    let acl = Acl::from([(UserId(ExchangeKey([0; 32])), Access::Read)]);
    let sealed = Header::seal(&owner_of(&Seed::generate()), None, &acl);
    assert_eq!(sealed.unwrap_err(), HeaderError::LowOrderKey);
}
