use std::collections::BTreeMap;

use ghostor_proto::Hash;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::memory::Memory;
use crate::Room;
use crate::pages::{Cursor, Link, Packing, Pages, edit};
use crate::pieces::{Cargo, Packer};
use crate::root::Ancestor;

type Edit = (u64, Option<Ancestor>);

async fn edited(
    pages: &Pages,
    tree: Option<&Link<Ancestor>>,
    edits: Vec<Edit>,
) -> (Option<Link<Ancestor>>, u32) {
    let mut packer = Packer::new(pages.store().clone(), Room::Paid);
    let tree = edit(pages, tree, edits, &mut Packing(&mut packer, Cargo::Books)).await.unwrap();
    (tree, packer.flush().await.unwrap().iter().map(|packed| packed.live).sum())
}

fn item(number: u64, value: u64) -> Edit {
    (number, Some(Ancestor { number, hash: Hash::of("test", &[&value.to_le_bytes()]) }))
}

#[tokio::test]
async fn any_history_of_edits_gives_the_items_and_the_id_of_a_tree_built_at_once() {
    let pages = Pages::new(Memory::folder().0);
    for seed in 0..2 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (mut tree, mut model) = (None, BTreeMap::new());
        for _ in 0..14 {
            let (start, len) = (random.random_range(0..30_000), 1 << random.random_range(0..16));
            let (step, removes) = (random.random_range(1..3), random.random_bool(0.4));
            let keys = (start - start.min(len / 2)..start + len).step_by(step);
            let edits: Vec<_> = keys
                .map(|key| if removes { (key, None) } else { item(key, random.random()) })
                .collect();
            for (key, new) in &edits {
                model.remove(key);
                model.extend(new.map(|new| (*key, new)));
            }
            tree = edited(&pages, tree.as_ref(), edits).await.0;
            let all = model.iter().map(|(key, item)| (*key, Some(*item))).collect();
            let at_once = edited(&pages, None, all).await.0;
            assert_eq!(tree.as_ref().map(|t| t.span.id), at_once.map(|t| t.span.id), "{seed}");
        }
        let mut cursor = Cursor::new(&pages, tree.as_ref());
        for expected in model.values() {
            assert_eq!(cursor.next().await.unwrap().as_ref(), Some(expected));
        }
        assert_eq!(cursor.next().await.unwrap(), None);
        let keys: Vec<u64> = (0..70_000).step_by(97).collect();
        let expected: Vec<_> = keys.iter().filter_map(|key| model.get(key).copied()).collect();
        assert_eq!(pages.get_many(tree.as_ref(), &keys).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn one_edit_writes_a_page_on_each_level() {
    let pages = Pages::new(Memory::folder().0);
    let (tree, whole) = edited(&pages, None, (0..60_000).map(|n| item(2 * n, n)).collect()).await;
    assert_eq!(tree.as_ref().unwrap().span.height, 2);
    for change in [item(0, 7), item(60_001, 7), item(999_999, 7), (80_000, None)] {
        let (_, written) = edited(&pages, tree.as_ref(), vec![change]).await;
        assert!(written < whole / 30, "{written} of {whole}");
    }
}
