//! The facts that authenticate a SIP request, copied out so that the server's thread can read them
//! without asking control.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use crate::facts::{Index, Record, ShardedMap};
use crate::ids::UserId;
use crate::model::SipPassword;

#[derive(Debug, Default)]
struct Accounts {
    /// The SIP identity of each user whose profile names one.
    identities: ShardedMap<UserId, UserId>,
    /// The users who name each identity. There are two only while a fleet moves one between them.
    owners: Index<UserId, UserId>,
    passwords: ShardedMap<UserId, Arc<SipPassword>>,
}

/// The users' SIP identities and passwords. It is cheap to clone, may be used on any thread, and
/// follows the [`Control`](crate::Control) that it came from. All IDs are in their full forms.
#[derive(Clone, Debug, Default)]
pub struct SipAccounts(Arc<RwLock<Accounts>>);

impl SipAccounts {
    fn read(&self) -> RwLockReadGuard<'_, Accounts> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// The user whose profile names this identity. If none does, that is the identity itself,
    /// unless the profile of that user names another. The user need not exist.
    pub fn user_of(&self, identity: &UserId) -> Option<UserId> {
        let accounts = self.read();
        let own = Some(identity).filter(|user| !accounts.identities.contains_key(user));
        accounts.owners.of(identity).next().or(own).cloned()
    }

    /// The SIP identity that a user's profile names, or else the user's ID.
    pub fn identity_of(&self, user: &UserId) -> UserId {
        self.read().identities.get(user).unwrap_or(user).clone()
    }

    /// The hashes of a user's password, if one is set.
    pub fn password(&self, user: &UserId) -> Option<Arc<SipPassword>> {
        self.read().passwords.get(user).cloned()
    }

    /// The user whose profile names this identity.
    pub(crate) fn owner(&self, identity: &UserId) -> Option<UserId> {
        self.read().owners.of(identity).next().cloned()
    }

    /// Follows the change of a record in one step, so that no reader sees it half done.
    pub(crate) fn replace(&self, before: &Record, after: &Record) {
        let write = || self.0.write().unwrap_or_else(PoisonError::into_inner);
        match (before, after) {
            (Record::User(_, before), Record::User(user, after)) => {
                let before = before.as_ref().and_then(|profile| profile.identity());
                let after = after.as_ref().and_then(|profile| profile.identity());
                if before == after {
                    return;
                }
                let mut accounts = write();
                if let Some(identity) = before {
                    accounts.owners.mark(&identity, user, false);
                    accounts.identities.remove(user);
                }
                if let Some(identity) = after {
                    accounts.owners.mark(&identity, user, true);
                    accounts.identities.insert(user.clone(), identity);
                }
            }
            (_, Record::SipPassword(user, Some(password))) => {
                write().passwords.insert(user.clone(), password.clone());
            }
            (_, Record::SipPassword(user, None)) => {
                write().passwords.remove(user);
            }
            _ => {}
        }
    }
}
