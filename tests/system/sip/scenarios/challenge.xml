<?xml version="1.0" encoding="UTF-8"?>
<!-- Draws a challenge, whose nonce serves the requests of the scenarios that follow. -->
<scenario>
  <send retrans="500"><![CDATA[
    MESSAGE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>
    Call-ID: challenge///[call_id]
    CSeq: [cseq] MESSAGE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="407" auth="true"><action>
    <ereg regexp="qop=&quot;auth&quot;"
          search_in="hdr" header="Proxy-Authenticate:" check_it="true" assign_to="_"/>
  </action></recv>
</scenario>
