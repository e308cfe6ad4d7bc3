<?xml version="1.0" encoding="UTF-8"?>
<!-- Calls ben, and asks for a manual answer. It ends when his client rings (TS 24.379 11.1.1). -->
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
    Answer-Mode: Manual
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
      <session-type>private</session-type>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/resource-lists+xml

    <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists">
      <list><entry uri="sip:ben@example.org"/></list>
    </resource-lists>
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180"/>
  <nop><action><log message="ringing"/></action></nop>
</scenario>
