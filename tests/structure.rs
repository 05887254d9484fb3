//! The modules of a crate depend on each other in one direction only.
//!
//! A file depends on the file that defines a name which it uses, through however many re-exports
//! it reaches that name. Declaring a module or re-exporting a name is no dependency. Test code is
//! left out. Method calls are not followed, because that would need the types.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use petgraph::algo::tarjan_scc;
use petgraph::graphmap::DiGraphMap;
use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, ImplItem, Item, ItemMod, UseTree, Visibility};

#[test]
fn the_modules_of_the_store_form_no_circle() {
    assert_no_circle("store");
}

#[test]
fn the_modules_of_the_daemon_form_no_circle() {
    assert_no_circle("kpropd");
}

#[test]
fn the_modules_of_the_backup_form_no_circle() {
    assert_no_circle("backup");
}

#[test]
fn the_modules_of_the_setup_form_no_circle() {
    assert_no_circle("setup");
}

#[test]
fn the_modules_of_the_heimdal_import_form_no_circle() {
    assert_no_circle("heimdal");
}

#[test]
fn the_modules_of_iprop_form_no_circle() {
    assert_no_circle("iprop");
}

#[test]
fn a_circle_between_files_is_found_however_it_is_written() {
    for closing in [
        "use crate::a::A;",
        "use super::{a::{self as other}};",
        "use crate::a::*;",
        "fn f() { crate::a::A::new(); }",
        "fn f(_: Vec<super::a::A>) {}",
        "fn f() { use crate::a::A; }",
        "fn f() { println!(\"{}\", (1, crate::a::A)); }",
        "mod inner { impl super::super::a::A {} }",
        "#[cfg(not(test))] use crate::a::A;",
    ] {
        let circles = circles_among(&[
            ("lib.rs", "mod a; mod b;"),
            ("a.rs", "use crate::b::B; pub struct A;"),
            ("b.rs", &format!("pub struct B; {closing}")),
        ]);
        assert_eq!(circles, [["a.rs -> b.rs", "b.rs -> a.rs"]], "{closing}");
    }
}

#[test]
fn a_circle_behind_re_exports_is_found() {
    for closing in [
        "use crate::Renamed;",
        "use super::A;",
        "use crate::inner; fn f(_: inner::A) {}",
        "use crate::*; fn f(_: Renamed) {}",
        "pub use crate::Renamed; fn f(_: Renamed) {}",
    ] {
        let circles = circles_among(&[
            ("lib.rs", "mod inner; pub use inner::{A as Renamed, B};"),
            ("inner/mod.rs", "mod a; mod b; pub use a::*; pub use self::b::B;"),
            ("inner/a.rs", "use crate::B; pub struct A;"),
            ("inner/b.rs", &format!("pub struct B; {closing}")),
        ]);
        let expected = [["inner/a.rs -> inner/b.rs", "inner/b.rs -> inner/a.rs"]];
        assert_eq!(circles, expected, "{closing}");
    }
}

#[test]
fn a_circle_between_folders_is_found_where_the_files_form_none() {
    let circles = circles_among(&[
        ("lib.rs", "mod a; mod b;"),
        ("a/mod.rs", "pub mod high; pub mod low;"),
        ("a/high.rs", "use crate::b::B;"),
        ("a/low.rs", "pub struct Low;"),
        ("b.rs", "mod middle; pub use middle::B;"),
        ("b/middle.rs", "pub struct B(crate::a::low::Low);"),
    ]);
    assert_eq!(circles, [["a/high.rs -> b/middle.rs", "b/middle.rs -> a/low.rs"]]);
}

#[test]
fn test_code_and_mere_re_exports_make_no_circle() {
    let b = "pub struct B(crate::Root);
        #[cfg(test)] use crate::A;
        #[cfg(test)] mod tests { use crate::a::A; }
        impl B { #[cfg(test)] fn f(_: crate::A) {} }
        pub(in crate::b) fn f(a: std::a::A) {}";
    let circles = circles_among(&[
        ("lib.rs", "mod a; mod b; pub use a::A; pub struct Root;"),
        ("a.rs", "use crate::b::B; pub struct A;"),
        ("b.rs", b),
    ]);
    assert!(circles.is_empty(), "{circles:?}");
}

#[track_caller]
fn assert_no_circle(folder: &str) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).join("src");
    let dependencies = Crate::read(&source).dependencies();
    assert!(!dependencies.is_empty(), "no dependency was found in {folder}/src");
    let circles = circles(&dependencies);
    assert!(circles.is_empty(), "these dependencies in {folder}/src form circles: {circles:#?}");
}

/// The circles of a crate that is made of these files.
fn circles_among(files: &[(&str, &str)]) -> Vec<Vec<String>> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    circles(&Crate::read(folder.path()).dependencies())
}

/// Pairs of a file and a file that it depends on.
type Dependencies = BTreeSet<(String, String)>;

/// The dependencies that make up each circle between files, or between top-level folders.
fn circles(dependencies: &Dependencies) -> Vec<Vec<String>> {
    let mut circles = circles_between(dependencies, |file| file);
    circles.extend(circles_between(dependencies, |file| file.split(['/', '.']).next().unwrap()));
    circles.into_iter().collect()
}

fn circles_between(
    dependencies: &Dependencies,
    part_of: fn(&str) -> &str,
) -> BTreeSet<Vec<String>> {
    let crossing = dependencies.iter().filter(|(from, to)| part_of(from) != part_of(to));
    let graph: DiGraphMap<&str, ()> =
        crossing.clone().map(|(from, to)| (part_of(from), part_of(to))).collect();
    let describe = |parts: Vec<&str>| {
        let is_inside = |file| parts.contains(&part_of(file));
        let inside = crossing.clone().filter(|(from, to)| is_inside(from) && is_inside(to));
        inside.map(|(from, to)| format!("{from} -> {to}")).collect()
    };
    tarjan_scc(&graph).into_iter().filter(|parts| parts.len() > 1).map(describe).collect()
}

/// The segments of a path, such as `["crate", "lmdb", "Image"]`.
type Segments = Vec<String>;

/// Every module of a crate, by its path from the root.
struct Crate {
    source: PathBuf,
    modules: BTreeMap<Segments, Module>,
}

#[derive(Default)]
struct Module {
    /// Relative to the crate's `src`.
    file: String,
    /// The names of its items, apart from modules.
    defined: BTreeSet<String>,
    /// Each name that a `use` brings in, and the path that it stands for.
    imports: Vec<(String, Segments)>,
    /// The paths before each `::*`.
    globs: Vec<Segments>,
    /// Every path that the module uses.
    used: BTreeSet<Segments>,
    children: Vec<ItemMod>,
}

/// What a path stands for.
enum Target {
    Module(Segments),
    ItemIn(Segments),
}

impl Crate {
    fn read(source: &Path) -> Self {
        let mut this = Self { source: source.into(), modules: BTreeMap::new() };
        this.add_file(Vec::new(), "lib.rs".into());
        this
    }

    fn add_file(&mut self, path: Segments, file: String) {
        let text = fs::read_to_string(self.source.join(&file)).expect(&file);
        let items = syn::parse_file(&text).expect(&file).items;
        self.add_module(path, file, &items);
    }

    fn add_module(&mut self, path: Segments, file: String, items: &[Item]) {
        let mut module = Module { file, ..Module::default() };
        for item in items {
            module.visit_item(item);
        }
        for child in &module.children {
            let child_path = [&path[..], &[child.ident.to_string()]].concat();
            let stem = child_path.join("/");
            if let Some((_, items)) = &child.content {
                self.add_module(child_path, module.file.clone(), items);
            } else if self.source.join(format!("{stem}.rs")).exists() {
                self.add_file(child_path, format!("{stem}.rs"));
            } else {
                self.add_file(child_path, format!("{stem}/mod.rs"));
            }
        }
        self.modules.insert(path, module);
    }

    fn dependencies(&self) -> Dependencies {
        let mut dependencies = Dependencies::new();
        for (path, module) in &self.modules {
            for used in &module.used {
                for target in self.resolve(path, used, &[]) {
                    let defining = match target {
                        // A lone name that equals a module's is that of a variable.
                        Target::Module(_) if used.len() == 1 => continue,
                        Target::Module(defining) | Target::ItemIn(defining) => defining,
                    };
                    dependencies
                        .insert((module.file.clone(), self.modules[&defining].file.clone()));
                }
            }
        }
        dependencies
    }

    /// What `path` can stand for in `module`. It is nothing for a path into another crate.
    fn resolve(&self, module: &Segments, path: &[String], pending: &[Segments]) -> Vec<Target> {
        let mut targets = vec![Target::Module(module.clone())];
        for name in path {
            let step = |target| match target {
                Target::Module(module) => self.look_up(&module, name, pending),
                // The rest of the path is a variant or a function of the item.
                item @ Target::ItemIn(_) => vec![item],
            };
            targets = targets.into_iter().flat_map(step).collect();
        }
        targets
    }

    /// `pending` has the look-ups that led to this one, because imports can refer to each other.
    fn look_up(&self, module: &Segments, name: &str, pending: &[Segments]) -> Vec<Target> {
        match name {
            "crate" => return vec![Target::Module(Vec::new())],
            "self" => return vec![Target::Module(module.clone())],
            "super" => return vec![Target::Module(module[..module.len() - 1].to_vec())],
            _ => {}
        }
        let full_path = [&module[..], &[name.into()]].concat();
        if self.modules.contains_key(&full_path) {
            return vec![Target::Module(full_path)];
        }
        let scope = &self.modules[module];
        if scope.defined.contains(name) {
            return vec![Target::ItemIn(module.clone())];
        }
        if pending.contains(&full_path) {
            return Vec::new();
        }
        let pending = [pending, &[full_path]].concat();
        let imports = scope.imports.iter().filter(|(imported, _)| imported == name);
        let paths: Vec<_> = imports.map(|(_, path)| path).collect();
        if !paths.is_empty() {
            return paths.iter().flat_map(|path| self.resolve(module, path, &pending)).collect();
        }
        let mut targets = Vec::new();
        for glob in &scope.globs {
            for source in self.resolve(module, glob, &pending) {
                if let Target::Module(source) = source {
                    targets.extend(self.look_up(&source, name, &pending));
                }
            }
        }
        targets
    }
}

impl Module {
    fn add_use(&mut self, mut path: Segments, tree: &UseTree, is_re_export: bool) {
        match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, is_re_export);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(path.clone(), tree, is_re_export);
                }
                return;
            }
            UseTree::Name(last) => {
                if last.ident != "self" {
                    path.push(last.ident.to_string());
                }
                self.imports.push((path.last().unwrap().clone(), path.clone()));
            }
            UseTree::Rename(last) => {
                path.push(last.ident.to_string());
                self.imports.push((last.rename.to_string(), path.clone()));
            }
            UseTree::Glob(_) => self.globs.push(path.clone()),
        }
        if !is_re_export {
            self.used.insert(path);
        }
    }

    /// A macro's arguments cannot be parsed, so every run of names joined by `::` counts as a path.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let mut path = Segments::new();
        let mut colons = 0;
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if colons == 2 => path.push(name.to_string()),
                other => {
                    self.add_path(std::mem::take(&mut path));
                    match other {
                        TokenTree::Ident(name) => path.push(name.to_string()),
                        TokenTree::Group(group) => self.add_tokens(group.stream()),
                        TokenTree::Punct(_) | TokenTree::Literal(_) => {}
                    }
                }
            }
            colons = 0;
        }
        self.add_path(path);
    }

    fn add_path(&mut self, path: Segments) {
        if !path.is_empty() {
            self.used.insert(path);
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Union(item) => (&item.attrs, Some(&item.ident)),
            Item::Impl(item) => (&item.attrs, None),
            Item::Mod(item) => (&item.attrs, None),
            Item::Use(item) => (&item.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        if is_for_tests(attributes) {
            return;
        }
        self.defined.extend(name.map(ToString::to_string));
        match item {
            Item::Mod(child) => self.children.push(child.clone()),
            Item::Use(import) => {
                let is_re_export = !matches!(import.vis, Visibility::Inherited);
                self.add_use(Vec::new(), &import.tree, is_re_export);
            }
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        match item {
            ImplItem::Fn(function) if is_for_tests(&function.attrs) => {}
            ImplItem::Const(constant) if is_for_tests(&constant.attrs) => {}
            _ => visit::visit_impl_item(self, item),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_path(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    /// The path in `pub(in ...)` is no dependency.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        attribute.path().is_ident("cfg")
            && attribute.parse_args::<syn::Ident>().is_ok_and(|condition| condition == "test")
    })
}
