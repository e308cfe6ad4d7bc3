<?xml version="1.0" encoding="UTF-8"?>
<!-- Subscribes to the user's affiliations, of which there are none yet (TS 24.379 9.2.1.3). -->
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
    Event: presence
    Expires: 4294967295
    Content-Type: application/vnd.3gpp.mcptt-info+xml
    Content-Length: [len]

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri><mcpttURI>sip:[user]@example.org</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="^ *[0-9]{1,9}$" search_in="hdr" header="Expires:" check_it="true" assign_to="_"/>
  </action></recv>
  <recv request="NOTIFY"><action>
    <ereg regexp="active;expires=[0-9]+"
          search_in="hdr" header="Subscription-State:" check_it="true" assign_to="_"/>
    <ereg regexp="entity=&quot;sip:ana@example.org&quot;"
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
