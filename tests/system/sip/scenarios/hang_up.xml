<?xml version="1.0" encoding="UTF-8"?>
<!-- Leaves the call. -->
<scenario>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: [cseq] BYE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
