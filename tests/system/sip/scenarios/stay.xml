<?xml version="1.0" encoding="UTF-8"?>
<!-- Keeps SIPp running, for requests that the router sends outside this dialog. -->
<scenario>
  <nop><action><log message="staying"/></action></nop>
  <pause milliseconds="20000"/>
</scenario>
