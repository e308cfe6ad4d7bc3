<?xml version="1.0" encoding="UTF-8"?>
<!-- Puts the call on hold (RFC 3264 8.4). -->
<scenario>
  <send retrans="500"><![CDATA[
    INVITE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: [cseq] INVITE
    Max-Forwards: 70
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=[user] 1 2 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [audio_port] RTP/AVP 96
    i=speech
    a=rtpmap:96 AMR-WB/16000
    a=fmtp:96 octet-align=1
    a=sendonly
    m=application [floor_port] udp MCPTT
    a=fmtp:MCPTT mc_queueing;mc_priority=5
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"><action>
    <ereg regexp="a=recvonly" search_in="body" check_it="true" assign_to="_"/>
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
