//! Which file may import which. It reads the sources, so it sees every feature and platform at once.
#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use syn::buffer::{Cursor, TokenBuffer};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

const WORKSPACE: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn no_files_import_each_other_in_a_circle() {
    let roots = crate_roots();
    assert!(["server/src/lib.rs", "cli/src/main.rs"].iter().all(|r| roots.contains(&r.into())));
    let circles = roots.iter().flat_map(|root| Crate::read(WORKSPACE.as_ref(), root).circles());
    let circles: Vec<_> = circles.collect();
    assert!(circles.is_empty(), "imports go in a circle:\n{}", circles.join("\n"));
}

#[test]
fn the_servers_modules_use_only_those_below_them() {
    let upward = Crate::read(WORKSPACE.as_ref(), "server/src/lib.rs".as_ref()).upward_imports();
    assert!(upward.is_empty(), "against the order in server/src/lib.rs:\n{}", upward.join("\n"));
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let circles = |b: &str| {
        made_up(&[
            ("lib.rs", "mod a; mod b; mod c; pub use a::A; pub use c::{A as Via, C};"),
            ("a.rs", "use crate::b::B; pub struct A;"),
            ("b.rs", b),
            ("c/mod.rs", "mod d; pub use self::d::D as C; pub use crate::a::A; struct Own;"),
            ("c/d.rs", "use super::Own; pub struct D(crate::A);"),
        ])
        .circles()
    };
    for b in [
        "use crate::a::A;",
        "use super::{a::{self as first}};",
        "use crate::a::*;",
        "use crate::A;",
        "use super::*; struct B(A);",
        "fn f() { use crate::A; }",
        "fn f() { crate::A::new(); }",
        "fn f() { println!(\"{}\", (crate::a::A)); }",
        "#[arg(value_parser = crate::A::new)] struct B;",
        "mod inline { use super::super::A; }",
    ] {
        assert_eq!(circles(b), ["a.rs -> b.rs -> a.rs"], "{b}");
    }
    let through_c = "a.rs -> b.rs -> c/mod.rs -> a.rs";
    assert_eq!(circles("use crate::C;"), ["a.rs -> b.rs -> c/d.rs -> a.rs", through_c]);
    assert_eq!(circles("use crate::Via;"), ["a.rs -> b.rs -> a.rs", through_c]);
    for b in ["use super::*; fn f(a: u8) { a; }", "#[cfg(test)] mod tests { use crate::A; }"] {
        assert!(circles(b).is_empty(), "{b}");
    }
}

#[test]
fn an_import_from_above_or_beside_is_found() {
    let upward = |part: &str| {
        made_up(&[
            ("lib.rs", "mod top;\n\nmod left;\nmod right;\n\nmod low;\n\npub use top::Top;"),
            ("top.rs", "use crate::{left, low, right}; pub struct Top;"),
            ("left/mod.rs", "mod part;"),
            ("left/part.rs", part),
            ("right.rs", ""),
            ("low.rs", ""),
        ])
        .upward_imports()
    };
    assert!(upward("use crate::{left, low};").is_empty());
    assert_eq!(upward("use crate::Top;"), ["left/part.rs -> top.rs"]);
    assert_eq!(upward("use crate::right;"), ["left/part.rs -> right.rs"]);
}

fn made_up(files: &[(&str, &str)]) -> Crate {
    let folder = tempfile::tempdir().unwrap();
    for (name, source) in files {
        let file = folder.path().join(name);
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(file, source).unwrap();
    }
    Crate::read(folder.path(), "lib.rs".as_ref())
}

/// The first file of every library, binary, example, benchmark and test.
fn crate_roots() -> Vec<PathBuf> {
    let arguments = ["metadata", "--no-deps", "--offline", "--format-version=1"];
    let cargo =
        Command::new(env!("CARGO")).args(arguments).current_dir(WORKSPACE).output().unwrap();
    assert!(cargo.status.success(), "{}", String::from_utf8_lossy(&cargo.stderr));
    let metadata: Value = serde_json::from_slice(&cargo.stdout).unwrap();
    let packages = metadata["packages"].as_array().unwrap().iter();
    let targets = packages.flat_map(|package| package["targets"].as_array().unwrap());
    let roots = targets.map(|target| Path::new(target["src_path"].as_str().unwrap()));
    roots.map(|root| root.strip_prefix(WORKSPACE).unwrap().into()).collect()
}

/// A path such as `a::b::C`. A module's own is from the crate's root.
type Segments = Vec<String>;

/// What a module's source says, with nothing resolved yet.
#[derive(Default)]
struct Module {
    file: PathBuf,
    /// The module whose file this is: itself, unless it is inline.
    owner: Segments,
    children: Vec<syn::ItemMod>,
    defined: BTreeSet<String>,
    imported: Vec<(String, Segments)>,
    globs: Vec<Segments>,
    /// The paths outside of `use`.
    mentioned: BTreeSet<Segments>,
}

impl Module {
    fn import(&mut self, mut path: Segments, tree: &UseTree) {
        let (last, name) = match tree {
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
            UseTree::Glob(_) => return self.globs.push(path),
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(path.clone(), tree));
            }
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree);
            }
        };
        path.extend((last != "self").then(|| last.to_string()));
        self.imported.push((name.unwrap_or_else(|| path.last().unwrap().clone()), path));
    }

    /// The arguments of macros and attributes have no grammar, so whatever looks like a path is one.
    fn scan(&mut self, mut tokens: Cursor) {
        let colon = |at| Cursor::punct(at).filter(|(p, _)| p.as_char() == ':').map(|(_, at)| at);
        while let Some((_, mut rest)) = tokens.token_tree() {
            if let Some((inside, ..)) = tokens.any_group() {
                self.scan(inside);
            } else if let Some((first, _)) = tokens.ident() {
                let mut path = vec![first.to_string()];
                while let Some((next, after)) = colon(rest).and_then(colon).and_then(Cursor::ident)
                {
                    path.push(next.to_string());
                    rest = after;
                }
                self.mentioned.insert(path);
            }
            tokens = rest;
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let name = match item {
            Item::Mod(syn::ItemMod { attrs, .. }) | Item::Use(syn::ItemUse { attrs, .. })
                if attrs.iter().any(is_cfg_test) =>
            {
                return;
            }
            Item::Mod(child) => return self.children.push(child.clone()),
            Item::Use(item) => return self.import(Vec::new(), &item.tree),
            Item::Const(item) => Some(&item.ident),
            Item::Enum(item) => Some(&item.ident),
            Item::Fn(item) => Some(&item.sig.ident),
            Item::Static(item) => Some(&item.ident),
            Item::Struct(item) => Some(&item.ident),
            Item::Trait(item) => Some(&item.ident),
            Item::Type(item) => Some(&item.ident),
            _ => None,
        };
        self.defined.extend(name.map(ToString::to_string));
        visit::visit_item(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentioned.insert(path.segments.iter().map(|step| step.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.scan(TokenBuffer::new2(call.tokens.clone()).begin());
        visit::visit_macro(self, call);
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.scan(TokenBuffer::new2(list.tokens.clone()).begin());
    }
}

fn is_cfg_test(attribute: &Attribute) -> bool {
    attribute.path().is_ident("cfg")
        && attribute.parse_args::<syn::Ident>().is_ok_and(|c| c == "test")
}

struct Crate {
    root_source: String,
    modules: BTreeMap<Segments, Module>,
}

impl Crate {
    fn read(base: &Path, root: &Path) -> Self {
        let root_source = std::fs::read_to_string(base.join(root)).unwrap();
        let mut modules = BTreeMap::new();
        let mut unread = vec![(Segments::new(), Segments::new(), root.to_owned(), None)];
        while let Some((path, owner, file, inline)) = unread.pop() {
            let items: Vec<Item> = inline.unwrap_or_else(|| {
                let source = std::fs::read_to_string(base.join(&file));
                syn::parse_file(&source.unwrap_or_else(|e| panic!("{file:?}: {e}"))).unwrap().items
            });
            let mut module = Module { file, owner, ..Module::default() };
            items.iter().for_each(|item| module.visit_item(item));
            for child in module.children.drain(..) {
                let path = [path.clone(), vec![child.ident.to_string()]].concat();
                let stem = root.with_file_name(path.join("/"));
                let file = Some(stem.with_extension("rs")).filter(|file| base.join(file).exists());
                unread.push(match child.content {
                    Some((_, items)) => {
                        (path, module.owner.clone(), module.file.clone(), Some(items))
                    }
                    None => (path.clone(), path, file.unwrap_or(stem.join("mod.rs")), None),
                });
            }
            modules.insert(path, module);
        }
        Self { root_source, modules }
    }

    /// Which file imports which, apart from its own ancestors and descendants.
    fn imports(&self) -> BTreeSet<(&Segments, &Segments)> {
        let mut imports = BTreeSet::new();
        for (at, module) in &self.modules {
            let mut search =
                Search { modules: &self.modules, passed: Vec::new(), open: Vec::new() };
            for path in module.imported.iter().map(|(_, path)| path).chain(&module.globs) {
                if let Some(Found::Module(whole)) = search.path(at, path) {
                    search.passed.push(whole);
                }
            }
            module.mentioned.iter().for_each(|path| drop(search.path(at, path)));
            imports.extend(search.passed.iter().map(|to| (&module.owner, &self.modules[to].owner)));
        }
        imports.retain(|(from, to)| !from.starts_with(to) && !to.starts_with(from));
        imports
    }

    /// The shortest circle through each file that is in one.
    fn circles(&self) -> Vec<String> {
        let (imports, mut circles) = (self.imports(), BTreeSet::new());
        for start in self.modules.keys() {
            let (mut trails, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
            while let Some(mut trail) = trails.pop_front() {
                let last = trail[trail.len() - 1];
                if imports.contains(&(last, start)) {
                    let first = (0..trail.len()).min_by_key(|&index| trail[index]).unwrap();
                    trail.rotate_left(first);
                    trail.push(trail[0]);
                    circles.insert(self.show(&trail));
                    break;
                }
                let onward = imports.iter().filter(|(from, to)| *from == last && seen.insert(*to));
                trails.extend(onward.map(|(_, to)| [&trail[..], &[*to]].concat()));
            }
        }
        circles.into_iter().collect()
    }

    /// The root lists its modules from the top down, with a blank line between groups.
    fn upward_imports(&self) -> Vec<String> {
        let group = |module: &Segments| {
            let declaration = format!("mod {};", module[0]);
            let lines = self.root_source.lines();
            let above = lines.clone().position(|line| line.contains(&declaration)).unwrap();
            lines.take(above).filter(|line| line.trim().is_empty()).count()
        };
        let imports = self.imports().into_iter();
        let upward = imports.filter(|(from, to)| from[0] != to[0] && group(to) <= group(from));
        upward.map(|(from, to)| self.show(&[from, to])).collect()
    }

    fn show(&self, trail: &[&Segments]) -> String {
        let files = trail.iter().map(|module| self.modules[*module].file.to_string_lossy());
        files.collect::<Vec<_>>().join(" -> ")
    }
}

enum Found {
    Module(Segments),
    Item,
}

/// Follows paths to where their items are defined.
struct Search<'a> {
    modules: &'a BTreeMap<Segments, Module>,
    /// Every module that a name was taken from, whether it defines or re-exports it.
    passed: Vec<Segments>,
    /// The names being looked up, since a glob or `use x::x` leads back to the same question.
    open: Vec<(Segments, String)>,
}

impl Search<'_> {
    fn path(&mut self, from: &Segments, path: &[String]) -> Option<Found> {
        let mut at = from.clone();
        for (index, segment) in path.iter().enumerate() {
            match segment.as_str() {
                "crate" => at.clear(),
                "self" => {}
                "super" => at.truncate(at.len().saturating_sub(1)),
                name => match self.name(&at, name, index + 1 == path.len()) {
                    Some(Found::Module(module)) => at = module,
                    // Another crate's, or local to a function.
                    None if index == 0 => return None,
                    // An item that a macro defines is not seen, but must be there.
                    Some(Found::Item) | None => {
                        self.passed.push(at);
                        return Some(Found::Item);
                    }
                },
            }
        }
        Some(Found::Module(at))
    }

    /// At the end of a path, a name may be a module and a function at once.
    fn name(&mut self, at: &Segments, name: &str, is_last: bool) -> Option<Found> {
        let (module, question) = (&self.modules[at], (at.clone(), name.to_owned()));
        let child = [at.clone(), vec![name.into()]].concat();
        let mut found = self.modules.contains_key(&child).then_some(Found::Module(child));
        if (found.is_some() && !is_last) || self.open.contains(&question) {
            return found;
        }
        self.open.push(question);
        let mut is_here = is_last && module.defined.contains(name);
        for (_, path) in module.imported.iter().filter(|(alias, _)| alias == name) {
            is_here = true;
            if let Some(Found::Module(target)) = self.path(at, path) {
                found = found.or(Some(Found::Module(target)));
            }
        }
        if found.is_none() && !is_here {
            found = module.defined.contains(name).then_some(Found::Item).or_else(|| {
                module.globs.iter().find_map(|glob| self.in_glob(at, glob, name, is_last))
            });
            is_here = found.is_some();
        }
        self.open.pop();
        self.passed.extend(is_here.then(|| at.clone()));
        found.or(is_here.then_some(Found::Item))
    }

    fn in_glob(
        &mut self,
        at: &Segments,
        glob: &[String],
        name: &str,
        is_last: bool,
    ) -> Option<Found> {
        let before = self.passed.len();
        let source = self.path(at, glob);
        self.passed.truncate(before);
        let Found::Module(source) = source? else { return None };
        self.name(&source, name, is_last)
    }
}
