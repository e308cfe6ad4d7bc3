<?xml version="1.0" encoding="UTF-8"?>
<!-- Accepts ben's pre-arranged call, and stays until it is released. A MESSAGE, such as the
     location configuration, is only answered. -->
<scenario>
  <recv request="MESSAGE" optional="true" next="message"/>
  <recv request="INVITE"><action>
    <ereg regexp="sip:ptt@example.org"
          search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="_"/>
    <ereg regexp="isfocus" search_in="hdr" header="Contact:" check_it="true" assign_to="_"/>
    <ereg regexp="^ *Auto$" search_in="hdr" header="Answer-Mode:" check_it="true" assign_to="_"/>
    <ereg regexp="&lt;session-type>prearranged&lt;"
          search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="&lt;mcptt-calling-user-id[^/]*>sip:ben@example.org&lt;"
          search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="&lt;mcptt-calling-group-id[^/]*>sip:fire@example.org&lt;"
          search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="m=audio [0-9]+ RTP/AVP ([0-9]+)"
          search_in="body" check_it="true" assign_to="_,type"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=[user] 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [audio_port] RTP/AVP [$type]
    i=speech
    a=rtpmap:[$type] AMR-WB/16000
    a=fmtp:[$type] octet-align=1
    a=sendrecv
    m=application [floor_port] udp MCPTT
    a=fmtp:MCPTT mc_queueing;mc_priority=5
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <nop><action><log message="released"/></action></nop>
  <label id="message"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
