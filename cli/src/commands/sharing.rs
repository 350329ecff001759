//! What sharing prints, for objects and folders alike.

use std::collections::BTreeMap;
use std::io;

use ghostor_sdk::{Access, Link, Stamped, User, UserId};
use serde_json::json;

use crate::output::{Output, access_word, tell};

pub fn access(write: bool) -> Access {
    if write { Access::Write } else { Access::Read }
}

pub fn shared(link: &Stamped<Link>, access: Access, output: Output) -> io::Result<()> {
    let epoch = link.stamp().epoch.0;
    let value = json!({ "link": link.to_string(), "access": access_word(access), "epoch": epoch });
    output.result(value, [link.to_string()])
}

pub fn revoked(name: &str, before: &Stamped<Option<Access>>, output: Output) -> io::Result<()> {
    let message = match **before {
        Some(access) => format!("revoked {} access to {name}", access_word(access)),
        None => format!("that id had no access to {name}"),
    };
    let value =
        json!({ "name": name, "had": before.map(access_word), "epoch": before.stamp().epoch.0 });
    output.done(value, &message)
}

pub fn members(
    owner: &User,
    acl: &Stamped<BTreeMap<UserId, Access>>,
    output: Output,
) -> io::Result<()> {
    let members = acl
        .iter()
        .map(|(id, access)| json!({ "id": id.to_string(), "access": access_word(*access) }));
    let value = json!({
        "owner": owner.id().to_string(),
        "members": members.collect::<Vec<_>>(),
        "epoch": acl.stamp().epoch.0,
    });
    let lines = acl.iter().map(|(id, access)| format!("{id} {}", access_word(*access)));
    output.result(value, [format!("{} owner", owner.id())].into_iter().chain(lines))
}

pub fn added(user: &User, name: &str, link: &Link, output: Output) -> io::Result<()> {
    let (theirs, ours) = (&link.address.endpoint, &user.server().endpoint);
    if theirs != ours {
        tell(&format!("note: the link says {theirs}; this home reaches the same server at {ours}"));
    }
    let value = json!({ "name": name, "object_id": link.object.to_string() });
    output.done(value, &format!("added {name}"))
}
