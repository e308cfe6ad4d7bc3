<?xml version="1.0" encoding="UTF-8"?>
<!-- Sends ben a short data message, whose binary parts are in files (TS 24.282 9.2.2). -->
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
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcdata.sds
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcdata-info+xml

    <mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>
      <request-type>one-to-one-sds</request-type>
    </mcdata-Params></mcdatainfo>
    --part
    Content-Type: application/resource-lists+xml

    <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists">
      <list><entry uri="sip:ben@example.org"/></list>
    </resource-lists>
    --part
    Content-Type: application/vnd.3gpp.mcdata-signalling

    [file name="signalling"]
    --part
    Content-Type: application/vnd.3gpp.mcdata-payload

    [file name="payload"]
    --part--
  ]]></send>
  <recv response="202"/>
</scenario>
