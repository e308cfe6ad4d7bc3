<u><mbms-listening-status><mbms-listening-status>listening</mbms-listening-status><TMGI>00000100f110</TMGI></mbms-listening-status></u>
