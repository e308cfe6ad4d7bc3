<?xml version="1.0" encoding="UTF-8"?>
<!-- Registers with a digest (RFC 3261 10.2). -->
<scenario>
  <send retrans="500"><![CDATA[
    REGISTER sip:example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <sip:[user]@example.org>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Max-Forwards: 70
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    Expires: 600
    Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"><action>
    <ereg regexp="realm=&quot;example.org&quot;"
          search_in="hdr" header="WWW-Authenticate:" check_it="true" assign_to="_"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    REGISTER sip:example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <sip:[user]@example.org>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Max-Forwards: 70
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    [authentication]
    Expires: 600
    Content-Length: 0
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="sip:[a-z]+@127.0.0.1:.*expires=600"
          search_in="hdr" header="Contact:" check_it="true" assign_to="_"/>
    <ereg regexp="rport=[0-9]+" search_in="hdr" header="Via:" check_it="true" assign_to="_"/>
  </action></recv>
</scenario>
