<?xml version="1.0" encoding="UTF-8"?>
<!-- Affiliates to a group, and is notified of it (TS 24.379 9.2.1.2). -->
<scenario>
  <send retrans="500"><![CDATA[
    PUBLISH [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>
    Call-ID: publish///[call_id]
    CSeq: [cseq] PUBLISH
    Max-Forwards: 70
    Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    [authentication]
    Event: presence
    Expires: 4294967295
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri><mcpttURI>sip:[user]@example.org</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/pidf+xml

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mc="urn:3gpp:ns:mcpttPresInfo:1.0"
      entity="sip:[user]@example.org">
      <tuple id="sipp"><status><mc:affiliation group="sip:fire@example.org"/></status></tuple>
      <mc:p-id>first</mc:p-id>
    </presence>
    --part--
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="^ *[^&quot; ]+$"
          search_in="hdr" header="SIP-ETag:" check_it="true" assign_to="_"/>
  </action></recv>
  <recv request="NOTIFY"><action>
    <ereg regexp="group=&quot;sip:fire@example.org&quot;"
          search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="status=&quot;affiliated&quot;" search_in="body" check_it="true" assign_to="_"/>
    <ereg regexp="p-id>first&lt;" search_in="body" check_it="true" assign_to="_"/>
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
