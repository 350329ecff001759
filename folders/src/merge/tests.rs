use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn leaf(content: u32) -> Leaf {
    let content = Hash::of("test", &[&content.to_le_bytes()]);
    Leaf { content, is_executable: false, modified: Timestamp::default() }
}

fn tree<const N: usize>(entries: [(&str, Held); N]) -> Outline {
    entries.into_iter().map(|(name, held)| (name.into(), held)).collect()
}

fn file(content: u32) -> Held {
    Held::Leaf(leaf(content))
}

/// Few names, so that the sides meet often. Every write has content of its own.
fn mutated(mut tree: Outline, edits: u32, random: &mut StdRng) -> Outline {
    for _ in 0..edits {
        let mut here = &mut tree;
        loop {
            let name = vec![b'a' + random.random_range(0..3)];
            if matches!(here.get(&name), Some(Held::Directory(_))) && random.random_bool(0.8) {
                let Some(Held::Directory(inner)) = here.get_mut(&name) else { unreachable!() };
                here = inner;
                continue;
            }
            match random.random_range(0..5) {
                0 => here.remove(&name),
                1 | 2 => here.insert(name, Held::Directory(Outline::new())),
                _ => here.insert(name, file(random.random())),
            };
            break;
        }
    }
    tree
}

fn contents(tree: &Outline) -> Vec<Hash> {
    let within = |held: &Held| match held {
        Held::Leaf(leaf) => vec![leaf.content],
        Held::Directory(inner) => contents(inner),
    };
    let mut all: Vec<Hash> = tree.values().flat_map(within).collect();
    all.sort();
    all
}

fn cases() -> impl Iterator<Item = (u64, [Outline; 3])> {
    (0..1500).map(|seed| {
        let random = &mut StdRng::seed_from_u64(seed);
        let base = mutated(Outline::new(), 25, random);
        let sides = [(); 2].map(|()| mutated(base.clone(), random.random_range(0..8), random));
        let [committed, local] = sides;
        (seed, [base, committed, local])
    })
}

#[test]
fn a_side_that_changed_nothing_gives_way() {
    for (seed, [base, changed, _]) in cases() {
        let expected = Merged { tree: changed.clone(), conflicts: Vec::new() };
        assert_eq!(merge(&base, &changed, &base), expected, "{seed}");
        assert_eq!(merge(&base, &base, &changed), expected, "{seed}");
        assert_eq!(merge(&base, &changed, &changed), expected, "{seed}");
    }
}

#[test]
fn exactly_what_either_wrote_and_what_neither_touched_is_left() {
    let mut conflicts = 0;
    for (seed, sides) in cases() {
        let [base, committed, local] = sides.each_ref().map(contents);
        let stays = |c: &&Hash| !base.contains(c) || committed.contains(c) && local.contains(c);
        let expected: BTreeSet<_> = committed.iter().chain(&local).filter(stays).copied().collect();
        let merged = merge(&sides[0], &sides[1], &sides[2]);
        assert_eq!(contents(&merged.tree), Vec::from_iter(expected), "{seed}");
        conflicts += merged.conflicts.len();
    }
    assert!(conflicts > 200, "only {conflicts} conflicts were tried");
}

#[test]
fn the_order_of_the_sides_decides_only_who_keeps_a_name() {
    for (seed, [base, one, other]) in cases() {
        let (first, second) = (merge(&base, &one, &other), merge(&base, &other, &one));
        let paths =
            |merged: &Merged| Vec::from_iter(merged.conflicts.iter().map(|c| c.path.clone()));
        assert_eq!(paths(&first), paths(&second), "{seed}");
        assert_eq!(first.tree == second.tree, first.conflicts.is_empty(), "{seed}");
    }
}

#[test]
fn merging_again_after_a_lost_answer_adds_nothing() {
    for (seed, [base, committed, local]) in cases() {
        let once = merge(&base, &committed, &local).tree;
        assert_eq!(contents(&merge(&base, &once, &local).tree), contents(&once), "{seed}");
    }
}

#[test]
fn the_first_to_commit_keeps_the_name() {
    let sides = [1, 2, 3].map(|content| tree([("a.txt", file(content))]));
    let Merged { tree, conflicts } = merge(&sides[0], &sides[1], &sides[2]);
    assert_eq!(tree[&b"a.txt"[..]], file(2));
    assert_eq!(tree[conflicts[0].copy.as_bytes()], file(3));
}

#[test]
fn a_new_time_or_execute_bit_is_no_conflict() {
    let later = Timestamp { seconds: 9, nanoseconds: 0 };
    let marked = Leaf { is_executable: true, modified: later, ..leaf(1) };
    let [base, marked, edited] = [leaf(1), marked, leaf(2)].map(|l| tree([("a", Held::Leaf(l))]));
    let both = tree([("a", Held::Leaf(Leaf { is_executable: true, ..leaf(2) }))]);
    assert_eq!(merge(&base, &marked, &edited).tree, both);
    assert_eq!(merge(&base, &edited, &marked).tree, both);
}
