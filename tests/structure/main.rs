//! No module of the product imports one that imports it, directly or through others.
//!
//! A module is a file. An import counts against the file that defines the item, wherever it is re-exported, and a
//! `pub use` is no import. Test modules are left out.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::{Item, UseTree, Visibility, visit::Visit};

/// The segments of a path. For a module, those after `crate`.
type Name = Vec<String>;

#[derive(Default)]
struct Module {
    /// What each name that a `use` brings in stands for.
    aliases: BTreeMap<String, Name>,
    /// Every path that it imports or mentions.
    mentions: Vec<Name>,
}

impl Module {
    fn add_use(&mut self, mut path: Name, tree: &UseTree, is_export: bool) {
        let (last, alias) = match tree {
            UseTree::Path(next) => {
                return self.add_use([path, vec![next.ident.to_string()]].concat(), &next.tree, is_export);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree, is_export));
            }
            UseTree::Glob(_) => return self.mentions.push(path),
            UseTree::Name(name) => (name.ident.to_string(), None),
            UseTree::Rename(name) => (name.ident.to_string(), Some(name.rename.to_string())),
        };
        path.extend((last != "self").then_some(last));
        self.aliases.insert(alias.unwrap_or(path[path.len() - 1].clone()), path.clone());
        self.mentions.extend((!is_export).then_some(path));
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Name::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
    }

    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let name: Name = path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        if name.len() > 1 || self.aliases.contains_key(&name[0]) {
            self.mentions.push(name);
        }
        syn::visit::visit_path(self, path);
    }
}

#[derive(Default)]
struct Crate(BTreeMap<Name, Module>);

impl Crate {
    fn read(&mut self, name: Name, file: &Path) {
        let (source, mut module) = (syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap(), Module::default());
        module.visit_file(&source);
        self.0.insert(name.clone(), module);
        for item in source.items {
            if let Item::Mod(child) = item
                && child.content.is_none()
                && child.ident != "tests"
            {
                let place = file.with_file_name(child.ident.to_string());
                let file = if place.is_dir() { place.join("mod.rs") } else { place.with_extension("rs") };
                self.read([name.clone(), vec![child.ident.to_string()]].concat(), &file);
            }
        }
    }

    /// The module that defines what `path` means inside `module`. For another crate's item, that is where it came in.
    fn resolve(&self, module: &Name, path: &[String]) -> Name {
        let Some((first, rest)) = path.split_first() else { return module.clone() };
        let child = [&module[..], &path[..1]].concat();
        match (first.as_str(), self.0[module].aliases.get(first)) {
            ("crate", _) => self.resolve(&Name::new(), rest),
            ("self", _) => self.resolve(module, rest),
            ("super", _) => self.resolve(&module[..module.len() - 1].to_vec(), rest),
            _ if self.0.contains_key(&child) => self.resolve(&child, rest),
            (_, Some(full)) if full[0] != *first => self.resolve(module, &[full, rest].concat()),
            _ => module.clone(),
        }
    }

    /// The modules that lie on a cycle, or between two.
    fn tangled(&self) -> Vec<String> {
        let imports = |(name, module): (&Name, &Module)| {
            let targets = module.mentions.iter().map(|path| self.resolve(name, path));
            (name.join("::"), targets.filter(|target| target != name).map(|target| target.join("::")).collect())
        };
        let mut graph: BTreeMap<String, BTreeSet<String>> = self.0.iter().map(imports).collect();
        loop {
            let before = graph.clone();
            graph.retain(|name, targets| {
                targets.retain(|target| before.contains_key(target));
                !targets.is_empty() && before.values().any(|others| others.contains(name))
            });
            if graph == before {
                return graph.iter().map(|(name, targets)| format!("{name} -> {targets:?}")).collect();
            }
        }
    }
}

fn tangled(root: &Path) -> Vec<String> {
    let mut modules = Crate::default();
    modules.read(Name::new(), root);
    modules.tangled()
}

#[test]
fn modules_depend_one_way() {
    let libraries = [".", "internal"]
        .into_iter()
        .flat_map(|top| fs::read_dir(top).unwrap())
        .map(|folder| folder.unwrap().path().join("src/lib.rs"));
    let roots: Vec<_> = libraries.filter(|root| root.exists()).chain(["src/main.rs".into()]).collect();
    assert!(roots.len() > 10);
    let cycles: Vec<_> =
        roots.iter().map(|root| (root, tangled(root))).filter(|(_, found)| !found.is_empty()).collect();
    assert!(cycles.is_empty(), "{cycles:#?}");
}

#[test]
fn a_cycle_through_a_re_export_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let files = [
        ("lib.rs", "mod a; mod b; mod c; pub use a::A;"),
        ("a.rs", "pub struct A(crate::b::B);"),
        ("b.rs", "use crate::A; pub struct B(Box<A>);"),
        ("c.rs", "use super::A;"),
    ];
    files.iter().for_each(|(name, source)| fs::write(folder.path().join(name), source).unwrap());
    assert_eq!(tangled(&folder.path().join("lib.rs")), [r#"a -> {"b"}"#, r#"b -> {"a"}"#]);
}
