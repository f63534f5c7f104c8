//! Checks the layering of `src/`: a folder imports only from the folders that the table in
//! `docs/architecture.md` lists below it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::token::{Brace, Bracket, Paren};
use syn::{Attribute, Ident, Item, LitStr, Meta, Token, braced, bracketed, parenthesized};

/// The unit tests' helpers. They are outside the order, and only `#[cfg(test)]` code may use them.
const TESTING: &str = "testing";

/// The text of each file, by its path inside `src/`. Only Rust files are read.
type Sources = BTreeMap<String, String>;

/// A path's segments. Once resolved, it starts below `crate`.
type Segments = Vec<String>;

#[derive(Clone)]
struct Scope {
    module: Segments,
    is_test: bool,
    in_attribute: bool,
}

/// Collects the paths that start at `crate`, `super` or `self`. It walks tokens and not the syntax
/// tree, in which the arguments of macros and attributes are opaque.
#[derive(Default)]
struct Scanner {
    file: String,
    references: Vec<Reference>,
    /// The modules that are declared under `#[cfg(test)]`.
    test_modules: Vec<Segments>,
}

struct Reference {
    file: String,
    scope: Scope,
    target: Segments,
}

impl Scanner {
    fn scan_file(&mut self, file: &str, text: &str) {
        let module = file.trim_end_matches(".rs").trim_end_matches("/mod");
        let scope = Scope {
            module: module.split('/').map(String::from).collect(),
            is_test: false,
            in_attribute: false,
        };
        self.file = file.into();
        let scan = |input: ParseStream| self.scan(input, &scope);
        (scan.parse_str(text)).unwrap_or_else(|error| panic!("src/{file}: {error}"));
    }

    fn scan(&mut self, input: ParseStream, scope: &Scope) -> syn::Result<()> {
        while !input.is_empty() {
            let item = input.fork();
            if starts_with_cfg_test(input) && item.parse::<Item>().is_ok() {
                let mut scope = scope.clone();
                scope.is_test = true;
                while input.cursor() != item.cursor() {
                    self.scan_next(input, &scope)?;
                }
            } else {
                self.scan_next(input, scope)?;
            }
        }
        Ok(())
    }

    fn scan_next(&mut self, input: ParseStream, scope: &Scope) -> syn::Result<()> {
        let content;
        if input.peek(Token![mod]) && input.peek2(Ident) {
            input.parse::<Token![mod]>()?;
            let mut inner = scope.clone();
            inner.module.push(parse_name(input)?);
            if inner.is_test {
                self.test_modules.push(inner.module.clone());
            }
            if input.peek(Brace) {
                braced!(content in input);
                self.scan(&content, &inner)?;
            }
        } else if input.peek(Token![#]) && (input.peek2(Bracket) || input.peek2(Token![!])) {
            input.parse::<Token![#]>()?;
            input.parse::<Option<Token![!]>>()?;
            bracketed!(content in input);
            self.scan_attribute(&content, scope)?;
        } else if input.peek(Token![crate]) && input.peek2(Token![self]) {
            // `extern crate self as name` is an alias of the crate's root.
            skip_token(input)?;
            self.record(scope, &["crate".into()]);
        } else if starts_with_path(input) {
            for path in parse_tree(input, Vec::new())? {
                self.record(scope, &path);
            }
        } else if scope.in_attribute && input.peek(LitStr) {
            // As in `#[serde(with = "crate::types::time")]`. Prose may not be tokens at all.
            let text = input.parse::<LitStr>()?.value();
            let _ = (|input: ParseStream| self.scan(input, scope)).parse_str(&text);
        } else if input.peek(Brace) {
            braced!(content in input);
            self.scan(&content, scope)?;
        } else if input.peek(Bracket) {
            bracketed!(content in input);
            self.scan(&content, scope)?;
        } else if input.peek(Paren) {
            parenthesized!(content in input);
            self.scan(&content, scope)?;
        } else {
            skip_token(input)?;
        }
        Ok(())
    }

    fn scan_attribute(&mut self, input: ParseStream, scope: &Scope) -> syn::Result<()> {
        let mut scope = scope.clone();
        match parse_name(&input.fork()).as_deref() {
            Ok("path") => return Err(input.error("`#[path]` hides which folder a module is in")),
            // A link in a doc comment imports nothing.
            Ok("doc") => scope.in_attribute = false,
            _ => scope.in_attribute = true,
        }
        self.scan(input, &scope)
    }

    fn record(&mut self, scope: &Scope, path: &[String]) {
        let mut target = scope.module.clone();
        for segment in path {
            match segment.as_str() {
                "crate" => target.clear(),
                "super" => drop(target.pop()),
                "self" => {}
                _ => target.push(segment.clone()),
            }
        }
        self.references.push(Reference {
            file: self.file.clone(),
            scope: scope.clone(),
            target,
        });
    }

    fn is_test_code(&self, scope: &Scope) -> bool {
        scope.is_test || (self.test_modules.iter()).any(|module| scope.module.starts_with(module))
    }
}

fn starts_with_cfg_test(input: ParseStream) -> bool {
    let attributes = input.fork().call(Attribute::parse_outer);
    attributes.unwrap_or_default().iter().any(|attribute| {
        matches!(&attribute.meta, Meta::List(list)
            if list.path.is_ident("cfg") && list.tokens.to_string() == "test")
    })
}

/// `pub(crate)` and `self.field` are not paths, but `use super as parent` has one.
fn starts_with_path(input: ParseStream) -> bool {
    let rest = input.fork();
    matches!(parse_name(&rest).as_deref(), Ok("crate" | "super" | "self"))
        && (rest.peek(Token![::]) || rest.peek(Token![as]))
}

/// Parses a path or a `use` tree, and returns each path that it names, after `prefix`.
fn parse_tree(input: ParseStream, mut prefix: Segments) -> syn::Result<Vec<Segments>> {
    if input.peek(Brace) {
        let group;
        braced!(group in input);
        let mut paths = Vec::new();
        while !group.is_empty() {
            paths.extend(parse_tree(&group, prefix.clone())?);
            // Skips a glob or a rename, and the comma.
            while !group.is_empty() && group.parse::<Option<Token![,]>>()?.is_none() {
                skip_token(&group)?;
            }
        }
        return Ok(paths);
    }
    if input.peek(Ident::peek_any) {
        prefix.push(parse_name(input)?);
        if input.parse::<Option<Token![::]>>()?.is_some() {
            return parse_tree(input, prefix);
        }
    }
    Ok(vec![prefix])
}

fn parse_name(input: ParseStream) -> syn::Result<String> {
    Ok(Ident::parse_any(input)?.unraw().to_string())
}

fn skip_token(input: ParseStream) -> syn::Result<()> {
    input.step(|cursor| Ok(((), cursor.token_tree().expect("a token").1)))
}

/// The folders in the page's table, top first.
fn layers(page: &str) -> Vec<&str> {
    let rows = page.lines().filter_map(|row| row.strip_prefix("| `"));
    let folders = rows.filter_map(|row| row.split_once('`')?.0.strip_suffix('/'));
    folders.filter(|folder| *folder != TESTING).collect()
}

fn layout_violations(layers: &[&str], sources: &Sources) -> Vec<String> {
    let (mut violations, mut folders) = (Vec::new(), BTreeSet::new());
    for file in sources.keys() {
        match file.split_once('/') {
            Some((folder, _)) => _ = folders.insert(folder),
            None if file == "lib.rs" || file == "main.rs" => {}
            None => violations.push(format!("{file} is in no folder")),
        }
    }
    for folder in &folders {
        if *folder != TESTING && !layers.contains(folder) {
            violations.push(format!("{folder}/ is missing from the table"));
        }
    }
    for (index, layer) in layers.iter().enumerate() {
        if !folders.contains(layer) {
            violations.push(format!("{layer}/ is in the table, but does not exist"));
        } else if layers[..index].contains(layer) {
            violations.push(format!("{layer}/ is in the table twice"));
        }
    }
    violations
}

fn scan(sources: &Sources) -> Scanner {
    let mut scanner = Scanner::default();
    for (file, text) in sources {
        if file.contains('/') && file.ends_with(".rs") {
            scanner.scan_file(file, text);
        }
    }
    scanner
}

fn import_violations(layers: &[&str], scanner: &Scanner) -> BTreeSet<String> {
    let rank = |folder: &str| layers.iter().position(|layer| *layer == folder);
    let violation = |reference: &Reference| {
        let own_rank = rank(&reference.scope.module[0])?;
        let reason = match reference.target.first().map(String::as_str) {
            Some(TESTING) if scanner.is_test_code(&reference.scope) => return None,
            Some(TESTING) => "outside `#[cfg(test)]`".into(),
            folder => match folder.and_then(rank) {
                Some(rank) if rank >= own_rank => return None,
                Some(rank) => format!("but {}/ is above it", layers[rank]),
                // Through an alias or a glob of the root, any folder could be reached unseen.
                None => "which is in none of the table's folders".into(),
            },
        };
        let path = [&["crate".into()], &reference.target[..]].concat();
        let (file, path) = (&reference.file, path.join("::"));
        Some(format!("{file} uses {path}, {reason}"))
    };
    scanner.references.iter().filter_map(violation).collect()
}

fn read_sources(root: &Path, folder: &Path, sources: &mut Sources) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.strip_prefix(root).unwrap().display().to_string();
        if path.is_dir() {
            read_sources(root, &path, sources);
        } else if name.ends_with(".rs") {
            sources.insert(name, fs::read_to_string(path).unwrap());
        } else if !name.starts_with('.') {
            sources.insert(name, String::new());
        }
    }
}

#[test]
fn a_folder_imports_only_from_those_below_it_in_the_table() {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(repository.join("docs/architecture.md")).unwrap();
    let (root, mut sources) = (repository.join("src"), Sources::new());
    read_sources(&root, &root, &mut sources);
    let (layers, scanner) = (layers(&page), scan(&sources));

    let mut violations = layout_violations(&layers, &sources);
    violations.extend(import_violations(&layers, &scanner));
    assert!(
        violations.is_empty(),
        "src/ does not match the table in docs/architecture.md:\n{}",
        violations.join("\n")
    );
    assert!(layers.len() >= 20 && scanner.references.len() >= 1000);
}

/// The import violations in `files`, where `high/` is above `mid/`, and `mid/` above `low/`.
fn violations_in(files: &[(&str, &str)]) -> Vec<String> {
    let sources = files.iter().map(|&(file, text)| (file.into(), text.into()));
    let scanner = scan(&sources.collect());
    Vec::from_iter(import_violations(&["high", "mid", "low"], &scanner))
}

#[test]
fn an_upward_import_is_found_in_every_form() {
    for code in [
        "use crate::high::X;",
        "pub(crate) use crate :: r#high :: X as Y;",
        "use crate::high::X::*;",
        "use crate::{low::A, high::X};",
        "use crate::{low::{A as B, C::*}, high::{X::{self as Y}}};",
        "use {std::fs, crate::high::X};",
        "use super::super::high::X;",
        "use self::super::super::high::X;",
        "use super::{super::high::X};",
        "mod inner { use super::super::super::high::X; }",
        "#[cfg(test)] mod tests { use crate::high::X; }",
        "fn f() { use crate::high::X; }",
        "fn f(x: &[crate::high::X]) {}",
        "fn f() { crate::low::g::<crate::high::X>(); }",
        "fn f() { <A as crate::high::X>::g(); }",
        "fn f() { A { a: crate::high::X }; }",
        "fn f() { println!(\"{}\", vec![super::super::high::X]); }",
        "macro_rules! m { () => { $crate::high::X }; }",
        "#[derive(crate::high::X)] struct A;",
        "#[schema(value_type = crate::high::X)] struct A;",
        "struct A(#[serde(with = \"crate::high::X\")] u8);",
    ] {
        assert_eq!(
            violations_in(&[("mid/file.rs", code)]),
            ["mid/file.rs uses crate::high::X, but high/ is above it"],
            "{code}"
        );
    }
}

#[test]
fn super_is_resolved_from_the_depth_of_its_file() {
    for (file, supers_to_root) in [
        ("mid/mod.rs", 1),
        ("mid/a.rs", 2),
        ("mid/a/mod.rs", 2),
        ("mid/a/b.rs", 3),
    ] {
        let count = |supers| {
            let code = format!("use self::{}high::X;", "super::".repeat(supers));
            violations_in(&[(file, &code)]).len()
        };
        let counts = [supers_to_root - 1, supers_to_root].map(count);
        assert_eq!(counts, [0, 1], "{file}");
    }
}

#[test]
fn an_alias_or_a_glob_of_the_crates_root_is_a_violation() {
    for code in [
        "use crate::*;",
        "use super::*;",
        "use crate as root;",
        "use super as root;",
        "use crate::{self as root};",
        "extern crate self as root;",
        "use crate::reexported;",
        "macro_rules! m { ($folder:ident) => { $crate::$folder::X }; }",
    ] {
        assert_eq!(violations_in(&[("mid/mod.rs", code)]).len(), 1, "{code}");
    }
}

#[test]
#[should_panic(expected = "hides which folder")]
fn a_module_cannot_be_loaded_from_another_folder() {
    violations_in(&[("mid/mod.rs", "#[path = \"../high/a.rs\"] mod a;")]);
}

#[test]
fn downward_imports_comments_and_strings_are_not_violations() {
    let code = r#"
        //! See [`crate::high::X`].
        use crate::{low::high::X, mid::Y};
        use super::*;
        // use crate::high::X;
        /// Unlike crate::high::X.
        pub(crate) fn f(&self) -> &str { self.high::<u8>(); "crate::high::X" }
        pub(super) struct A;
    "#;
    assert_eq!(violations_in(&[("mid/file.rs", code)]), [""; 0]);
}

#[test]
fn only_test_code_may_use_the_testing_folder() {
    let import = "use crate::testing::X;";
    for (declaration, expected) in [("#[cfg(test)] mod a;", 0), ("mod a;", 1)] {
        let files = [("low/mod.rs", declaration), ("low/a/b.rs", import)];
        assert_eq!(violations_in(&files).len(), expected, "{declaration}");
    }
    for (code, expected) in [
        ("#[cfg(test)] IMPORT", 0),
        ("#[cfg(test)] mod tests { fn f() { IMPORT } }", 0),
        ("impl A { #[cfg(test)] pub fn f(&self) { IMPORT } }", 0),
        ("#[cfg(test)] mod tests {} IMPORT", 1),
        ("#[cfg(not(test))] IMPORT", 1),
    ] {
        let code = code.replace("IMPORT", import);
        let violations = violations_in(&[("low/mod.rs", &code)]);
        assert_eq!(violations.len(), expected, "{code}");
    }
}

#[test]
fn the_table_must_list_exactly_the_folders_and_no_file_may_be_loose() {
    let page = "| `high/` | a |\n| `gone/` | b |\n| `high/` | c |\n| `high/a.rs` | d |\n";
    let files = "lib.rs main.rs util.rs high/mod.rs new/mod.rs testing/mod.rs".split(' ');
    let sources = files.map(|file| (file.into(), String::new())).collect();
    assert_eq!(
        layout_violations(&layers(page), &sources),
        [
            "util.rs is in no folder",
            "new/ is missing from the table",
            "gone/ is in the table, but does not exist",
            "high/ is in the table twice",
        ]
    );
}
