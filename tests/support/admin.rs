//! A client of the admin API.

use super::{Gateway, Request, Response, Value, json};

pub const TOKEN: &str = "gw-admin-0123456789abcdef0123456789abcdef";

/// The config's `admin` section with one system token, [`TOKEN`], named root.
pub fn admin_section() -> String {
    format!("admin: {{tokens: [{{name: root, token: {TOKEN}}}]}}\n")
}

#[derive(Clone)]
pub struct Admin {
    address: std::net::SocketAddr,
    pub token: String,
}

impl Gateway {
    pub fn admin(&self) -> Admin {
        Admin {
            address: self.address,
            token: TOKEN.into(),
        }
    }
}

impl Admin {
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(self.address, method, path).key(&self.token)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        self.request("GET", path).send()
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Response {
        self.request("POST", path).json(&body).send()
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: Value) -> Response {
        self.request("PUT", path).json(&body).send()
    }

    #[track_caller]
    pub fn delete(&self, path: &str) -> Response {
        self.request("DELETE", path).send()
    }

    #[track_caller]
    pub fn create(&self, collection: &str, body: Value) -> Record {
        let data = self.post(collection, body).expect(201).json()["data"].take();
        let id = data["id"].as_str().unwrap().to_owned();
        let path = format!("{collection}/{id}");
        Record { id, path, data }
    }

    /// The `name` of each record in a list.
    #[track_caller]
    pub fn names(&self, path: &str) -> Vec<String> {
        let list = self.get(path).data();
        let names = list
            .as_array()
            .unwrap()
            .iter()
            .map(|r| r["name"].as_str().unwrap().into());
        names.collect()
    }

    #[track_caller]
    pub fn new_token(&self, body: Value) -> Self {
        let record = self.create("/api/v1/admin-tokens", body);
        Self {
            address: self.address,
            token: record.data["token"].as_str().unwrap().into(),
        }
    }

    /// Creates an organization. Returns its id, and a client whose token is limited to it.
    #[track_caller]
    pub fn new_organization(&self, name: &str) -> (String, Self) {
        let id = self
            .create("/api/v1/organizations", json!({"name": name}))
            .id;
        (
            id.clone(),
            self.new_token(json!({"name": name, "organizationId": id})),
        )
    }
}

pub struct Record {
    pub id: String,
    pub path: String,
    pub data: Value,
}

impl Response {
    #[track_caller]
    pub fn data(self) -> Value {
        self.expect(200).json()["data"].take()
    }
}

/// `base`, with the members of `more` added or replaced.
pub fn with(mut base: Value, more: Value) -> Value {
    (base.as_object_mut().unwrap()).extend(more.as_object().unwrap().clone());
    base
}

/// Asserts that `actual` has each member of `expected`. Its other members are ignored.
#[track_caller]
pub fn assert_includes(actual: &Value, expected: Value) {
    let members = expected.as_object().unwrap();
    assert!(!members.is_empty(), "no member is expected");
    for (name, value) in members {
        assert_eq!(actual.get(name), Some(value), "`{name}` in {actual}");
    }
}
