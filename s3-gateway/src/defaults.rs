//! What holds for every bucket and object: one owner, one version, no tags and nothing public. A
//! request for just that succeeds, and one for anything else is refused.

use s3s::dto::{
    AccessControlPolicy, BucketVersioningStatus, Grant, Grantee, MFADelete, ObjectOwnership, Owner,
    OwnershipControls, OwnershipControlsRule, Permission, PublicAccessBlockConfiguration, Tagging,
    Type, VersioningConfiguration,
};
use s3s::{S3Result, s3_error};

/// The version id of an object in a bucket without versioning.
pub const ONLY_VERSION: &str = "null";
const OWNER: &str = "ghostor";
/// `x-amz-` headers, with the values that change nothing.
const HEADERS: &[(&str, &[&str])] = &[
    ("acl", &["private", "bucket-owner-full-control", "bucket-owner-read"]),
    ("bucket-object-lock-enabled", &["false"]),
    ("bypass-governance-retention", &["false", "true"]),
    ("expected-bucket-owner", &[OWNER]),
    ("object-lock-legal-hold", &["OFF"]),
    ("object-ownership", &[ObjectOwnership::BUCKET_OWNER_ENFORCED]),
    ("optional-object-attributes", &["RestoreStatus"]),
    ("request-payer", &["requester"]),
    ("server-side-encryption-bucket-key-enabled", &["false"]),
    ("source-expected-bucket-owner", &[OWNER]),
    ("storage-class", &["STANDARD"]),
    ("tagging", &[""]),
    ("tagging-directive", &["COPY", "REPLACE"]),
];

pub fn holds_anyway(wish: &str, value: &[u8]) -> bool {
    let is_usual = |usual: &&str| value.eq_ignore_ascii_case(usual.as_bytes());
    HEADERS.iter().any(|(name, values)| *name == wish && values.iter().any(is_usual))
}

pub fn owner() -> Option<Owner> {
    Some(Owner { id: Some(OWNER.into()), display_name: Some(OWNER.into()) })
}

pub fn grants() -> Option<Vec<Grant>> {
    let grantee = Grantee {
        id: Some(OWNER.into()),
        display_name: Some(OWNER.into()),
        type_: Type::from_static(Type::CANONICAL_USER),
        email_address: None,
        uri: None,
    };
    let permission = Permission::from_static(Permission::FULL_CONTROL);
    Some(vec![Grant { grantee: Some(grantee), permission: Some(permission) }])
}

pub fn ownership() -> OwnershipControls {
    let object_ownership = ObjectOwnership::from_static(ObjectOwnership::BUCKET_OWNER_ENFORCED);
    OwnershipControls { rules: vec![OwnershipControlsRule { object_ownership }] }
}

pub fn nothing_public() -> PublicAccessBlockConfiguration {
    PublicAccessBlockConfiguration {
        block_public_acls: Some(true),
        block_public_policy: Some(true),
        ignore_public_acls: Some(true),
        restrict_public_buckets: Some(true),
    }
}

pub fn require(holds: bool, otherwise: &str) -> S3Result<()> {
    holds.then_some(()).ok_or_else(|| s3_error!(NotImplemented, "this gateway has no {otherwise}"))
}

pub fn require_only_version(id: Option<&str>) -> S3Result<()> {
    require(id.is_none_or(|id| id == ONLY_VERSION), "versions")
}

pub fn require_no_versioning(wanted: &VersioningConfiguration) -> S3Result<()> {
    let status = wanted.status.as_ref().map(BucketVersioningStatus::as_str);
    let second_factor = wanted.mfa_delete.as_ref().map(MFADelete::as_str);
    let is_off = matches!(status, None | Some(BucketVersioningStatus::SUSPENDED))
        && matches!(second_factor, None | Some(MFADelete::DISABLED));
    require(is_off, "versions")
}

pub fn require_no_tags(wanted: &Tagging) -> S3Result<()> {
    require(wanted.tag_set.is_empty(), "tags")
}

/// An ACL that comes in headers has been judged with the other headers.
pub fn require_private(wanted: Option<&AccessControlPolicy>) -> S3Result<()> {
    let is_owners = |grant: &Grant| {
        grant.grantee.as_ref().is_some_and(|grantee| grantee.id.as_deref() == Some(OWNER))
            && grant.permission.as_ref().map(Permission::as_str) == Some(Permission::FULL_CONTROL)
    };
    let grants = wanted.map(|policy| policy.grants.as_deref().unwrap_or_default());
    require(grants.is_none_or(|grants| !grants.is_empty() && grants.iter().all(is_owners)), "ACLs")
}
