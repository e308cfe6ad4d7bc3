//! The procedures, a file for each subject. They check, change facts and say whom to tell.
//! None of them touches a route.

mod admission;
mod affiliation;
mod alerts;
mod aliases;
mod announcements;
mod bearers;
mod conditions;
mod fleet;
mod groups;
mod keys;
mod legs;
mod links;
mod listeners;
mod location;
mod messages;
mod negotiation;
mod private_calls;
mod regroups;
mod router;
mod sessions;
mod users;
