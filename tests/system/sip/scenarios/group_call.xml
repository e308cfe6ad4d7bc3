<?xml version="1.0" encoding="UTF-8"?>
<!-- Starts a group call of the type `session_type`, with a session timer (TS 24.379 10.1). -->
<scenario>
  <send retrans="500"><![CDATA[
    INVITE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>
    Call-ID: [call_id]
    CSeq: [cseq] INVITE
    Max-Forwards: 70
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    [authentication]
    Supported: timer
    Session-Expires: 1800
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=[user] 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [audio_port] RTP/AVP 96
    i=speech
    a=rtpmap:96 AMR-WB/16000
    a=fmtp:96 octet-align=1
    a=sendrecv
    m=application [floor_port] udp MCPTT
    a=fmtp:MCPTT mc_queueing;mc_priority=5

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>[session_type]</session-type>
      <mcptt-request-uri><mcpttURI>sip:fire@example.org</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"><action>
    <ereg regexp="isfocus" search_in="hdr" header="Contact:" check_it="true" assign_to="_"/>
    <ereg regexp="m=audio [1-9][0-9]* RTP/AVP 96" search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="m=application [1-9][0-9]* udp MCPTT"
          search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="1800;refresher=uac"
          search_in="hdr" header="Session-Expires:" check_it="true" assign_to="_"/>
    <ereg regexp="timer" search_in="hdr" header="Require:" check_it="true" assign_to="_"/>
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
