//! Trees that a writer has made by hand, with the right keys and hashes and no regard for the rules.

use std::sync::Arc;

use ghostor_proto::{Format, Hash};

use super::memory::Memory;
use super::*;
use crate::pages::{Item, Link, Page, Span};
use crate::path::Name;
use crate::pieces::{Cargo, Compressor, Packer, Piece, Reference};
use crate::root::Root;
use crate::tree::{Body, Child, Content, Extent, Node, Totals};
use crate::{Room, Store, Swap, Timestamp};

struct Forger {
    store: Arc<Memory>,
    folder: Folder,
    packer: Packer,
}

fn child(name: &[u8], body: Body) -> Child {
    Child { name: Name(name.into()), node: Node { modified: Timestamp::default(), body } }
}

fn file(content: Content) -> Body {
    Node::file(content, Timestamp::default(), false).body
}

fn directory(link: &Link<Child>) -> Body {
    Body::Directory(Some(Box::new(link.clone())))
}

impl Forger {
    fn new() -> Self {
        let (store, folder) = Memory::folder();
        Self { packer: Packer::new(store.clone(), Room::Paid), store, folder }
    }

    async fn piece(&mut self, bytes: Vec<u8>) -> Reference {
        self.packer.add_plain(Cargo::Tree, Piece::new(bytes.into())).await.unwrap()
    }

    async fn page<T: Item>(&mut self, page: Page<T>) -> Link<T> {
        Link { span: page.span().unwrap(), page: self.piece(page.encode()).await }
    }

    /// With the span that a reader would compute if it made no checks.
    async fn unchecked(&mut self, children: Vec<Child>) -> Link<Child> {
        let identities: Vec<u8> = children.iter().flat_map(Item::identity).collect();
        let add = |all: Totals, one: Totals| Totals {
            entries: all.entries + one.entries,
            files: all.files + one.files,
            longest_path: all.longest_path.max(one.longest_path),
            size: one.size,
        };
        let span = Span {
            height: 0,
            count: children.len() as u64,
            first: children[0].name.clone(),
            last: children[children.len() - 1].name.clone(),
            sum: children.iter().map(Item::sum).fold(Totals::default(), add),
            id: Hash::of(Child::LABEL, &[&[0], &identities]),
        };
        Link { span, page: self.piece(Page::Leaf(children).encode()).await }
    }

    /// Commits the tree, and requires that getting it says `why`, and writes next to nothing.
    async fn assert_refused(mut self, top: Link<Child>, why: &str) {
        let add = self.packer.flush().await.unwrap().iter().map(|packed| packed.name).collect();
        let mut root = Root::first();
        root.current.top = Node::directory(Timestamp::default(), Some(top));
        let expected = self.store.read_root().await.unwrap().version;
        let swap = Swap { expected, root: root.padded(), add, drop: Vec::new(), growth: 0 };
        self.store.swap_root(swap).await.unwrap();

        let scratch = tempfile::tempdir().unwrap();
        let target = scratch.path().join("target");
        let saving = async {
            let view = self.folder.view(None).await?;
            view.save(&FolderPath::TOP, &target, Progress::default()).await
        };
        let error = saving.await.map_or_else(|error| error, |mut saved| saved.failures.remove(0));
        assert!(error.to_string().contains(why), "{error}");
        assert!(scratch.path().read_dir().unwrap().all(|entry| entry.unwrap().path() == target));
        assert!(target.read_dir().map_or(0, Iterator::count) <= 1);
        assert!(self.store.traffic().1 < 32 << 20);
    }
}

#[tokio::test]
async fn a_name_that_leads_elsewhere() {
    for name in [&b".."[..], b".", b"", b"../outside", b"/outside", b"a/b", b"a\0b", &[b'x'; 1025]]
    {
        let mut forger = Forger::new();
        let top = forger.unchecked(vec![child(name, file(Content::Empty))]).await;
        forger.assert_refused(top, "a name may").await;
    }
}

#[tokio::test]
async fn two_entries_of_one_name() {
    let twins = || [child(b"a", Body::Symlink(b"..".into())), child(b"a", Body::Directory(None))];
    let mut forger = Forger::new();
    let top = forger.unchecked(twins().into()).await;
    forger.assert_refused(top, "repeated").await;

    let (mut forger, mut leaves) = (Forger::new(), Vec::new());
    for twin in twins() {
        leaves.push(forger.page(Page::Leaf(vec![twin])).await);
    }
    let ids = [leaves[0].span.id.0, leaves[1].span.id.0].concat();
    let sum = Totals { entries: 2, ..leaves[0].span.sum };
    let id = Hash::of(Child::LABEL, &[&[1], &ids]);
    let span = Span { height: 1, count: 2, sum, id, ..leaves[0].span.clone() };
    let page = forger.piece(Page::Inner(leaves).encode()).await;
    forger.assert_refused(Link { page, span }, "repeated").await;
}

/// A page cannot hold its own hash, so the nearest thing is a link to its own place.
#[tokio::test]
async fn a_directory_inside_itself() {
    let mut forger = Forger::new();
    let mut inner = forger.page(Page::Leaf(vec![child(b"a", Body::Directory(None))])).await;
    inner.page.place.offset += inner.page.place.stored;
    let mut top = forger.page(Page::Leaf(vec![child(b"a", directory(&inner))])).await;
    assert_eq!(top.page.place.offset, inner.page.place.offset);
    forger.packer.close(Cargo::Tree);
    top = forger.page(Page::Leaf(vec![child(b"top", directory(&top))])).await;
    forger.assert_refused(top, "`top/a` cannot be read").await;
}

#[tokio::test]
async fn false_sizes() {
    let mut forger = Forger::new();
    let piece = Reference { len: 9, ..forger.piece(b"short".into()).await };
    let top = vec![child(b"a", file(Content::One(Extent::Piece(piece))))];
    let top = forger.page(Page::Leaf(top)).await;
    forger.assert_refused(top, "spoiled").await;

    let mut forger = Forger::new();
    let mut list = forger.page(Page::Leaf(vec![Extent::Zeros(2 << 20); 100])).await;
    (list.span.sum.size.bytes, list.span.sum.size.zeros) = (10, 10);
    let top = forger.page(Page::Leaf(vec![child(b"a", file(Content::Many(list.into())))])).await;
    forger.assert_refused(top, "not what its parent says").await;

    let mut forger = Forger::new();
    let mut top = forger.page(Page::Leaf(vec![child(b"a", file(Content::Empty))])).await;
    top.span.sum.files = 0;
    forger.assert_refused(top, "not what its parent says").await;
}

/// Every member has the key, so a reader and the server together can seal what they like.
#[tokio::test]
async fn other_bytes_under_the_right_key() {
    let mut forger = Forger::new();
    let hash = Piece::new(b"true".to_vec().into()).hash;
    let piece = Reference { hash, ..forger.piece(b"fake".into()).await };
    let top = vec![child(b"a", file(Content::One(Extent::Piece(piece))))];
    let top = forger.page(Page::Leaf(top)).await;
    forger.assert_refused(top, "spoiled").await;
}

#[tokio::test]
async fn a_piece_that_expands() {
    for (claimed, why) in [(1 << 20, "spoiled"), (64 << 20, "impossible size")] {
        let mut forger = Forger::new();
        let mut bomb = Compressor::default().compress(Piece::new(vec![1; 64 << 20].into()));
        bomb.len = claimed;
        let piece = forger.packer.add(Cargo::Content, &bomb).await.unwrap();
        let top =
            forger.unchecked(vec![child(b"a", file(Content::One(Extent::Piece(piece))))]).await;
        forger.assert_refused(top, why).await;
    }
}

#[tokio::test]
async fn a_tree_that_doubles_at_every_level() {
    for (levels, why) in [(25, "repeats itself"), (60, "too many entries")] {
        let mut forger = Forger::new();
        let mut top = forger.unchecked(vec![child(b"a", file(Content::Empty))]).await;
        for _ in 0..levels {
            let twice = [b"a", b"b"].map(|name| child(name, directory(&top)));
            top = forger.unchecked(twice.into()).await;
        }
        forger.assert_refused(top, why).await;
    }
}

#[tokio::test]
async fn a_file_that_doubles_at_every_level() {
    let mut forger = Forger::new();
    let piece = Extent::Piece(forger.piece(vec![1; 1 << 20]).await);
    let mut list = forger.page(Page::Leaf(vec![piece; 512])).await;
    for _ in 0..2 {
        list = forger.page(Page::Inner(vec![list; 512])).await;
    }
    assert_eq!(Page::Inner(vec![list.clone(); 512]).span(), Err("files may have 256 TiB in all"));
    let top = forger.page(Page::Leaf(vec![child(b"a", file(Content::Many(list.into())))])).await;
    forger.assert_refused(top, "more than its file system holds").await;

    let crumbs = Page::Leaf(vec![Extent::Zeros(1 << 20); 2]).span();
    assert_eq!(crumbs, Err("a file is cut into crumbs"));
}

#[tokio::test]
async fn a_tree_without_a_bottom() {
    let mut forger = Forger::new();
    let mut top = forger.unchecked(vec![child(b"a", file(Content::Empty))]).await;
    for _ in 0..2100 {
        top = forger.unchecked(vec![child(b"a", directory(&top))]).await;
    }
    forger.assert_refused(top, "over 4,096 bytes").await;
}

#[tokio::test]
async fn a_deep_tree_of_large_pages() {
    let mut forger = Forger::new();
    let padding = (0..60).map(|n| child(&[b'b', b'0' + n], Body::Symlink(vec![b'x'; 4096])));
    let mut top = forger.unchecked(vec![child(b"a", file(Content::Empty))]).await;
    for _ in 0..150 {
        let children = [child(b"a", directory(&top))].into_iter().chain(padding.clone());
        top = forger.page(Page::Leaf(children.collect())).await;
    }
    forger.packer.flush().await.unwrap();
    let (pages, top) =
        (crate::pages::Pages::new(forger.store), Node::directory(Timestamp::default(), Some(top)));
    let mut walk = crate::reading::Walk::new(&pages, &FolderPath::TOP, &top, true).await.unwrap();
    let error = loop {
        if let Err(error) = walk.next().await.map(Option::unwrap) {
            break error;
        }
    };
    assert!(error.to_string().contains("too deep for its width"), "{error}");
}
