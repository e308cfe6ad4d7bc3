//! Reads the directory as one user.

use mcx_control::model::{Group, Member, Paging, User};
use mcx_control::{Actor, Code, GroupId, Refusal, Reply, Request, UserId};

use crate::server::control_thread::{ControlHandle, expect_reply};
use crate::server::sip::control_port::ControlPort;

/// The most groups that a user's profile lists.
pub(super) const MAX_GROUPS: usize = 1000;

/// A way to ask control. The listener's futures move between threads, and those of SIP cannot.
pub(super) trait Directory {
    async fn query(&self, actor: Actor, request: Request) -> Result<Reply, Refusal>;
}

impl Directory for ControlHandle {
    async fn query(&self, actor: Actor, request: Request) -> Result<Reply, Refusal> {
        ControlHandle::ask(self, actor, request).await
    }
}

impl Directory for dyn ControlPort + '_ {
    async fn query(&self, actor: Actor, request: Request) -> Result<Reply, Refusal> {
        self.ask(actor, request).await
    }
}

/// One of the groups that a user is a member of.
pub(super) struct Membership {
    pub(super) id: GroupId,
    pub(super) group: Group,
    pub(super) member: Member,
}

/// The directory as far as `user` may see it.
pub(super) struct UserView<'a, D: ?Sized> {
    pub(super) directory: &'a D,
    pub(super) user: &'a UserId,
}

impl<D: Directory + ?Sized> UserView<'_, D> {
    async fn ask(&self, request: Request) -> Result<Reply, Refusal> {
        self.directory.query(Actor::User(self.user.clone()), request).await
    }

    pub(super) async fn profile(&self, user: &UserId) -> Result<User, Refusal> {
        expect_reply!(self.ask(Request::GetUser(user.clone())).await => User)
    }

    pub(super) async fn group(&self, id: &GroupId) -> Result<Group, Refusal> {
        expect_reply!(self.ask(Request::GetGroup(id.clone())).await => Group)
    }

    /// Returns the user's membership of a group, if they have one.
    pub(super) async fn member(&self, id: &GroupId) -> Result<Option<Member>, Refusal> {
        let request = Request::GetMember(id.clone(), self.user.clone());
        match expect_reply!(self.ask(request).await => Member) {
            Ok(member) => Ok(Some(member)),
            Err(refusal) if [Code::NotFound, Code::UnknownGroup].contains(&refusal.code) => {
                Ok(None)
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// Lists the user's groups. A dispatcher may see others as well, which are left out.
    pub(super) async fn memberships(&self) -> Result<Vec<Membership>, Refusal> {
        let mut memberships = Vec::new();
        let mut paging = Paging::default();
        loop {
            let page =
                expect_reply!(self.ask(Request::ListGroups(paging.clone())).await => Groups)?;
            for group in page.items {
                let Some(id) = group.id.clone() else { continue };
                if let Some(member) = self.member(&id).await? {
                    memberships.push(Membership { id, group, member });
                }
                if memberships.len() == MAX_GROUPS {
                    return Ok(memberships);
                }
            }
            if page.next.is_none() {
                return Ok(memberships);
            }
            paging.after = page.next;
        }
    }
}
