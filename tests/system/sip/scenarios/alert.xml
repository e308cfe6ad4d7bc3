<?xml version="1.0" encoding="UTF-8"?>
<!-- Raises an emergency alert at 45 degrees north, 90 degrees east (TS 24.379 12.1.1.1). -->
<scenario>
  <send retrans="500"><![CDATA[
    MESSAGE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    From: <sip:[user]@example.org>;tag=[pid]
    To: <[target]>
    Call-ID: [call_id]
    CSeq: [cseq] MESSAGE
    Max-Forwards: 70
    [authentication]
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri><mcpttURI>sip:fire@example.org</mcpttURI></mcptt-request-uri>
      <alert-ind><mcpttBoolean>true</mcpttBoolean></alert-ind>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/vnd.3gpp.mcptt-location-info+xml

    <location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">
      <Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate>
        <longitude><threebytes>4194304</threebytes></longitude>
        <latitude><threebytes>4194304</threebytes></latitude>
      </CurrentCoordinate></CurrentLocation></Report>
    </location-info>
    --part--
  ]]></send>
  <recv response="200"/>
</scenario>
