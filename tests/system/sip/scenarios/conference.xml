<?xml version="1.0" encoding="UTF-8"?>
<!-- Follows the participants of the call that `target` names, as cy joins (TS 24.379
     10.1.3). -->
<scenario>
  <send retrans="500"><![CDATA[
    SUBSCRIBE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>
    Call-ID: [call_id]
    CSeq: [cseq] SUBSCRIBE
    Max-Forwards: 70
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    [authentication]
    Event: conference
    Expires: 3600
    Content-Type: application/vnd.3gpp.mcptt-info+xml
    Content-Length: [len]

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri><mcpttURI>sip:fire@example.org</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY"><action>
    <ereg regexp="&lt;mcptt-calling-group-id[^/]*>sip:fire@example.org&lt;"
          search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="&lt;user entity=&quot;sip:ben@example.org&quot;"
          search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="&lt;status>connected&lt;" search_in="body" check_it="true" assign_to="_"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <nop><action><log message="subscribed"/></action></nop>
  <recv request="NOTIFY"><action>
    <ereg regexp="&lt;user entity=&quot;sip:cy@example.org&quot;"
          search_in="body" check_it="true" assign_to="_"/>
  </action></recv>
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
