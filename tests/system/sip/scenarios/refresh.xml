<?xml version="1.0" encoding="UTF-8"?>
<!-- Refreshes the session with UPDATE (RFC 4028 7.4). -->
<scenario>
  <send retrans="500"><![CDATA[
    UPDATE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: [cseq] UPDATE
    Max-Forwards: 70
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    Supported: timer
    Session-Expires: 900;refresher=uac
    Content-Length: 0
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="900;refresher=uac"
          search_in="hdr" header="Session-Expires:" check_it="true" assign_to="_"/>
  </action></recv>
</scenario>
