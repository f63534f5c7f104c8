//! What every page has around it, and the answers that are no page of their own.

use askama::Template;
use axum::response::{Html, IntoResponse, Redirect, Response};
use http::StatusCode;

use super::assets;
use super::visit::Visit;

const SECTIONS: [(&str, &str); 7] = [
    ("Overview", "/console"),
    ("Keys", "/console/keys"),
    ("Provider keys", "/console/provider-keys"),
    ("Usage", "/console/usage"),
    ("Requests", "/console/requests"),
    ("Try", "/console/try"),
    ("Settings", "/console/settings"),
];

pub type Outcome = Result<Response, Detour>;

/// A page to show in place of going on: a form to fill in or correct, or an error.
pub struct Detour(Box<Response>);

impl From<Response> for Detour {
    fn from(response: Response) -> Self {
        Self(response.into())
    }
}

impl IntoResponse for Detour {
    fn into_response(self) -> Response {
        *self.0
    }
}

/// What a change has done. It goes by name in a query, so that a link can't put words on a page.
#[derive(Clone, Copy)]
pub enum Done {
    Saved,
    Tested,
    Revoked,
    Deleted,
}

impl Done {
    const WORDS: [(&str, &str); 4] = [
        ("saved", "Saved. It is in force now."),
        ("tested", "Tested just now."),
        ("revoked", "Revoked. It no longer works."),
        ("deleted", "Deleted."),
    ];

    pub fn go_to(self, path: &str) -> Outcome {
        Ok(redirect(&link(
            path,
            [("done", Self::WORDS[self as usize].0)],
        )))
    }
}

#[derive(Template)]
#[template(path = "layout.html")]
struct Layout<'a> {
    title: &'a str,
    visit: Option<&'a Visit>,
    content: &'a str,
}

#[derive(Template)]
#[template(path = "trouble.html")]
struct Trouble<'a> {
    title: &'a str,
    advice: &'a str,
    back: (&'a str, &'a str),
}

impl Visit {
    pub fn page(&self, title: &str, content: impl Template) -> Outcome {
        Ok(self.page_with_status(StatusCode::OK, title, content))
    }

    pub fn page_with_status(
        &self,
        status: StatusCode,
        title: &str,
        content: impl Template,
    ) -> Response {
        render(status, title, Some(self), content)
    }

    pub fn trouble(&self, status: StatusCode, advice: &str) -> Detour {
        let (title, back) = (headline(status), self.section());
        self.page_with_status(
            status,
            title,
            Trouble {
                title,
                advice,
                back,
            },
        )
        .into()
    }

    fn section(&self) -> (&'static str, &'static str) {
        let section = SECTIONS
            .into_iter()
            .rfind(|(_, path)| self.path.starts_with(path));
        section.unwrap_or(SECTIONS[0])
    }

    fn notice(&self) -> Option<&'static str> {
        let done = Done::WORDS
            .into_iter()
            .find(|(name, _)| *name == self.query.get("done"));
        done.map(|(_, words)| words)
    }
}

/// For someone who is not signed in.
pub fn bare(status: StatusCode, title: &str, content: impl Template) -> Response {
    render(status, title, None, content)
}

pub fn trouble(status: StatusCode, advice: &str) -> Response {
    let (title, back) = (headline(status), SECTIONS[0]);
    bare(
        status,
        title,
        Trouble {
            title,
            advice,
            back,
        },
    )
}

pub fn redirect(to: &str) -> Response {
    Redirect::to(to).into_response()
}

/// Parameters that are empty are left out.
pub fn link<'a>(path: &str, query: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let given = query.into_iter().filter(|(_, value)| !value.is_empty());
    match form_urlencoded::Serializer::new(String::new())
        .extend_pairs(given)
        .finish()
    {
        query if query.is_empty() => path.to_owned(),
        query => format!("{path}?{query}"),
    }
}

fn render(
    status: StatusCode,
    title: &str,
    visit: Option<&Visit>,
    content: impl Template,
) -> Response {
    let page = (content.render()).and_then(|content| {
        Layout {
            title,
            visit,
            content: &content,
        }
        .render()
    });
    match page {
        Ok(page) => (status, Html(page)).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn headline(status: StatusCode) -> &'static str {
    match status {
        StatusCode::NOT_FOUND => "Not found",
        StatusCode::FORBIDDEN => "Not allowed",
        StatusCode::CONFLICT => "Nothing was changed",
        _ => "That did not work",
    }
}
