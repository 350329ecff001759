//! The way in for a fuzzer, which could never guess a key or a hash.

use ghostor_proto::Format;

use crate::pages::{Item, Page};
use crate::root::{Ancestor, Indexed, Root, Row, Snapshot};
use crate::tree::{Child, Extent};

/// Decodes and checks the bytes as a root and as a page of each kind. Returns how many took them,
/// and gave them back unchanged.
pub fn parse_as_everything(bytes: &[u8]) -> usize {
    fn is_page<T: Item>(bytes: &[u8]) -> bool {
        Page::<T>::decode(bytes).is_ok_and(|page| page.span().is_ok() && page.encode() == bytes)
    }
    let is_root = Root::parse(bytes).is_ok_and(|root| {
        let _ = (root.stored(), root.index.len(), root.current.top.id());
        root.to_bytes().is_ok()
    });
    let pages = [is_page::<Child>, is_page::<Extent>, is_page::<Snapshot>, is_page::<Row>];
    let pages = pages.into_iter().chain([is_page::<Indexed>, is_page::<Ancestor>]);
    pages.filter(|is_page| is_page(bytes)).count() + usize::from(is_root)
}
