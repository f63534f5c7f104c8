//! A login that is ready for traffic, and the choice among several.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};

use super::roster::Roster;
use super::signer::{self, Signer};
use super::{Credential, Login, Site};
use crate::moment::Moment;
use crate::secret::Redactor;
use crate::upstream::Client;

/// How long a rejected account is passed over, in microseconds.
const REJECTION_PAUSE: i64 = 60_000_000;

pub struct Account {
    pub site: Arc<Site>,
    /// `None` for the file's.
    pub credential: Option<Arc<Credential>>,
    pub client: Arc<Client>,
    pub signer: Signer,
    pub redactor: Arc<Redactor>,
    pub(super) roster: Arc<Roster>,
    rejected_until: AtomicI64,
}

impl Account {
    /// `None` if it lacks an address, or a key that it needs. It takes over the connections and
    /// the knowledge of `previous`, as far as those still hold.
    pub(super) fn open(
        site: &Arc<Site>,
        credential: Option<&Arc<Credential>>,
        previous: Option<&Arc<Self>>,
    ) -> Option<Arc<Self>> {
        let login = credential.map_or(&site.login, |credential| &credential.login);
        let has_own_headers = credential.is_some() && !login.secrets.custom_headers.is_empty();
        if site.kind.needs_key && login.secrets.api_key.is_none() && !has_own_headers {
            return None;
        }
        let unchanged = previous.filter(|old| Arc::ptr_eq(&old.site, site) && old.login() == login);
        let client = match unchanged {
            Some(old)
                if old.credential.as_ref().map(Arc::as_ptr) == credential.map(Arc::as_ptr) =>
            {
                return Some(old.clone());
            }
            Some(old) => old.client.clone(),
            None => site.client_for(login)?,
        };
        let same_host = previous.filter(|old| old.client.base_url() == client.base_url());
        let roster = same_host.map_or_else(Arc::default, |old| old.roster.clone());
        if unchanged.is_none() {
            roster.expire();
        }
        Some(Arc::new(Self {
            site: site.clone(),
            credential: credential.cloned(),
            signer: Signer::new(site, login, credential.and_then(|c| c.organization_id)),
            redactor: signer::redactor(site, credential.map(Arc::as_ref)).into(),
            rejected_until: (unchanged.map_or(0, |old| old.rejected_until.load(Relaxed))).into(),
            client,
            roster,
        }))
    }

    fn login(&self) -> &Login {
        (self.credential.as_ref()).map_or(&self.site.login, |credential| &credential.login)
    }

    /// Whether it is anyone's to use: a server that needs no key, and is given none.
    pub(super) fn is_anonymous(&self) -> bool {
        let secrets = &self.login().secrets;
        secrets.api_key.is_none() && secrets.custom_headers.is_empty()
    }

    pub fn note_rejected(&self) {
        (self.rejected_until).store(Moment::now().0 + REJECTION_PAUSE, Relaxed);
    }

    fn was_just_rejected(&self, now: Moment) -> bool {
        self.rejected_until.load(Relaxed) > now.0
    }
}

/// Accounts that are equals, and share the requests.
#[derive(Default)]
pub struct Accounts {
    pub(super) all: Vec<Arc<Account>>,
    turn: AtomicUsize,
}

impl Accounts {
    pub(super) fn of(account: Option<Arc<Account>>) -> Self {
        Self {
            all: account.into_iter().collect(),
            turn: AtomicUsize::new(0),
        }
    }

    /// The accounts in the order in which this request should try them. Those that were just
    /// rejected are left out, unless all were.
    pub fn in_turn(&self, now: Moment) -> impl Iterator<Item = &Arc<Account>> {
        let is_trusted = move |account: &&Arc<Account>| !account.was_just_rejected(now);
        let trusted = self.all.iter().filter(is_trusted).count();
        let candidates = (self.all.iter()).filter(move |a| trusted == 0 || is_trusted(a));
        let count = if trusted == 0 {
            self.all.len()
        } else {
            trusted
        };
        let first = match count {
            0 | 1 => 0,
            _ => self.turn.fetch_add(1, Relaxed) % count,
        };
        candidates.cycle().skip(first).take(count)
    }
}
