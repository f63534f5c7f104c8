//! A client of the console that acts as a browser with JavaScript off.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::{Gateway, Request, Response, TOKEN};

#[derive(Clone)]
pub struct Console {
    pub address: SocketAddr,
    pub cookie: String,
}

impl Gateway {
    pub fn console(&self) -> Console {
        Console::sign_in(self.address, TOKEN)
    }
}

impl Request {
    pub fn form<'a>(self, fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut form = form_urlencoded::Serializer::new(String::new());
        self.body(form.extend_pairs(fields).finish())
    }
}

/// Each substring of `text` that lies between `start` and `end`.
pub fn between<'a>(text: &'a str, start: &str, end: &str) -> Vec<&'a str> {
    let pieces = text.split(start).skip(1);
    pieces.map(|rest| rest.split(end).next().unwrap()).collect()
}

impl Console {
    #[track_caller]
    pub fn sign_in(address: SocketAddr, token: &str) -> Self {
        let response = Request::new(address, "POST", "/console/sign-in")
            .form([("token", token)])
            .send();
        let cookie = response
            .expect(303)
            .header("set-cookie")
            .unwrap()
            .split(';')
            .next()
            .unwrap()
            .into();
        Self { address, cookie }
    }

    /// `path` is relative to `/console`.
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(self.address, method, &format!("/console{path}"))
            .header("cookie", &self.cookie)
    }

    #[track_caller]
    pub fn page(&self, path: &str) -> String {
        self.request("GET", path).send().expect(200).text()
    }

    /// Loads the form at `path`, and builds its submission with `typed` replacing the defaults.
    #[track_caller]
    pub fn fill_form(&self, path: &str, typed: &[(&str, &str)]) -> Request {
        let mut fields = default_fields(&self.page(path));
        fields.extend(
            typed
                .iter()
                .map(|&(name, value)| (name.into(), value.into())),
        );
        self.request("POST", path)
            .form(fields.iter().map(|(name, value)| (&**name, &**value)))
    }

    #[track_caller]
    pub fn submit(&self, path: &str, typed: &[(&str, &str)]) -> Response {
        self.fill_form(path, typed).send()
    }

    /// Follows every link from the overview, and returns each page by its path.
    pub fn crawl(&self) -> BTreeMap<String, String> {
        let (mut pages, mut queue) = (BTreeMap::new(), BTreeSet::from([String::new()]));
        while let Some(path) = queue.pop_first() {
            let page = self.page(&path);
            let links = between(&page, "href=\"/console", "\"")
                .into_iter()
                .map(unescape);
            let links = Vec::from_iter(
                links.filter(|it| !it.contains("from=") && !it.starts_with("/assets")),
            );
            pages.insert(path, page);
            queue.extend(links.into_iter().filter(|it| !pages.contains_key(it)));
        }
        assert!(pages.len() > 5, "the overview links to too few pages");
        pages
    }
}

/// The fields that a browser would submit if nothing were typed.
fn default_fields(page: &str) -> BTreeMap<String, String> {
    let attribute = |tag: &str, name| {
        between(tag, &format!(" {name}=\""), "\"")
            .first()
            .map(|it| unescape(it))
    };
    let inputs = between(page, "<input", ">").into_iter().filter_map(|tag| {
        let value = attribute(tag, "value").or(tag.contains(" checked").then(|| "on".into()));
        attribute(tag, "name").zip(value)
    });
    let choices = between(page, "<select", "</select>")
        .into_iter()
        .filter_map(|tag| {
            let chosen = between(tag, "<option", ">")
                .into_iter()
                .find(|it| it.ends_with(" selected"));
            attribute(tag, "name").zip(attribute(chosen?, "value"))
        });
    inputs.chain(choices).collect()
}

fn unescape(html: &str) -> String {
    let entities = [
        ("&#60;", "<"),
        ("&#62;", ">"),
        ("&#34;", "\""),
        ("&#39;", "'"),
        ("&#38;", "&"),
    ];
    (entities.iter()).fold(html.to_owned(), |text, (entity, plain)| {
        text.replace(entity, plain)
    })
}
