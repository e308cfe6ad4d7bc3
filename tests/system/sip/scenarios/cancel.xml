<?xml version="1.0" encoding="UTF-8"?>
<!-- Cancels the call that rings. Both requests have the INVITE's branch (RFC 3261 9.1). -->
<scenario>
  <send retrans="500"><![CDATA[
    CANCEL [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch-4];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>
    Call-ID: [call_id]
    CSeq: [cseq] CANCEL
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="CANCEL" search_in="hdr" header="CSeq:" check_it="true" assign_to="_"/>
  </action></recv>
  <recv response="487"/>
  <send><![CDATA[
    ACK [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch-7];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: [cseq] ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
</scenario>
