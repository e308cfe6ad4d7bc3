<?xml version="1.0" encoding="UTF-8"?>
<!-- The call that rings is answered. -->
<scenario>
  <recv response="200" rrs="true"><action>
    <ereg regexp="isfocus" search_in="hdr" header="Contact:" check_it="true" assign_to="_"/>
    <ereg regexp="m=audio [1-9][0-9]* RTP/AVP 96" search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="m=application [1-9][0-9]* udp MCPTT"
          search_in="body" check_it="true" assign_to="_"/>
  </action></recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: [cseq] ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
</scenario>
