//! The documents that are the same for all users (TS 24.484 7.2, 8.2 and 8.4).
//!
//! A client takes a missing protection flag for true, and would then ask for keys. So each is
//! written.

use mcx_control::Domain;

use super::documents::Document;
use crate::protocol::sip::xml::escape;
use crate::server::sip::tokens::Endpoints;

/// How many calls a device may have at once. The router has no such limit, but the schema needs
/// one.
pub(super) const MAX_SIMULTANEOUS_CALLS: u8 = 16;
/// The schema needs a home network, and the router knows none. ITU-T E.212 keeps this country code
/// for private networks.
const HOME_NETWORK: &str = "99999";

/// What the settings say about where a client finds the service.
pub(super) struct Site {
    pub(super) root: String,
    pub(super) psi: String,
    pub(super) domain: Domain,
    pub(super) issuer: String,
}

/// The initial configuration. The issuer stands in for an endpoint that is not known.
pub(super) fn initial(site: &Site, endpoints: &Endpoints) -> Document {
    let Site { domain, issuer, .. } = site;
    let root = escape(&site.root);
    let psi = escape(&site.psi);
    let authorization = escape(endpoints.authorization_endpoint.as_ref().unwrap_or(issuer));
    let token = escape(endpoints.token_endpoint.as_ref().unwrap_or(issuer));
    let server = format!("<IPv6-Required>false</IPv6-Required><Server-URI>{psi}</Server-URI>");
    // The timers are the client's own for floor control (TS 24.380 11.1.1), in seconds.
    let text = format!(
        "<mcptt-UE-initial-configuration xmlns=\"urn:3gpp:mcptt:mcpttUEinitConfig:1.0\" \
         domain=\"{domain}\"><on-network>\
         <Timers><T100>1</T100><T101>1</T101><T103>4</T103><T104>4</T104><T132>2</T132></Timers>\
         <HPLMN PLMN=\"{HOME_NETWORK}\"><service>\
         <MCPTT-to-con-ref>{domain}</MCPTT-to-con-ref>\
         <MC-common-core-to-con-ref>{domain}</MC-common-core-to-con-ref>\
         <MC-ID-to-con-ref>{domain}</MC-ID-to-con-ref>\
         </service></HPLMN>\
         <App-Server-Info>\
         <idms-auth-endpoint>{authorization}</idms-auth-endpoint>\
         <idms-token-endpoint>{token}</idms-token-endpoint>\
         <http-proxy/><gms>{root}</gms><cms>{root}</cms><kms/>\
         <tls-tunnel-auth-method><mutual-authentication>false</mutual-authentication>\
         </tls-tunnel-auth-method>\
         </App-Server-Info>\
         <GMS-URI>{psi}</GMS-URI><group-creation-XUI>{psi}</group-creation-XUI>\
         <GMS-XCAP-root-URI>{root}</GMS-XCAP-root-URI><CMS-XCAP-root-URI>{root}</CMS-XCAP-root-URI>\
         <integrity-protection-enabled>false</integrity-protection-enabled>\
         <confidentiality-protection-enabled>false</confidentiality-protection-enabled>\
         <anyExt><MCPTT-Service-Details>{server}</MCPTT-Service-Details>\
         <MCData-Service-Details>{server}</MCData-Service-Details></anyExt>\
         </on-network></mcptt-UE-initial-configuration>"
    );
    Document::new("application/vnd.3gpp.mcptt-ue-init-config+xml", &text)
}

/// The UE configuration.
pub(super) fn device(domain: &str) -> Document {
    let calls = MAX_SIMULTANEOUS_CALLS;
    let text = format!(
        "<mcptt-UE-configuration xmlns=\"urn:3gpp:mcptt:mcpttUEConfig:1.0\" domain=\"{}\"><common>\
         <private-call><Max-Simul-Call-N10>{calls}</Max-Simul-Call-N10></private-call>\
         <MCPTT-Group-Call><Max-Simul-Call-N4>{calls}</Max-Simul-Call-N4>\
         <Max-Simul-Trans-N5>{calls}</Max-Simul-Trans-N5></MCPTT-Group-Call></common>\
         <on-network><IPv6Preferred>false</IPv6Preferred><Relay-Service>false</Relay-Service>\
         </on-network></mcptt-UE-configuration>",
        escape(domain)
    );
    Document::new("application/vnd.3gpp.mcptt-ue-config+xml", &text)
}

/// The service configuration, which tells clients what to put in `Resource-Priority`.
pub(super) fn service(domain: &str) -> Document {
    let priorities = [("emergency", 15), ("imminent-peril", 10), ("normal", 0)];
    let priorities = String::from_iter(priorities.map(|(urgency, level)| {
        format!(
            "<{urgency}-resource-priority>\
             <resource-priority-namespace>mcpttp</resource-priority-namespace>\
             <resource-priority-priority>{level}</resource-priority-priority>\
             </{urgency}-resource-priority>"
        )
    }));
    let text = format!(
        "<service-configuration-info xmlns=\"urn:3gpp:ns:mcpttServiceConfig:1.0\">\
         <service-configuration-params domain=\"{}\"><on-network>\
         <signalling-protection><confidentiality-protection>false</confidentiality-protection>\
         <integrity-protection>false</integrity-protection></signalling-protection>{priorities}\
         </on-network></service-configuration-params></service-configuration-info>",
        escape(domain)
    );
    Document::new("application/vnd.3gpp.mcptt-service-config+xml", &text)
}
