<location-info><Report><MbmsSaId>7</MbmsSaId><CurrentCoordinate><longitude>14680064</longitude><latitude><threebytes>10485760</threebytes></latitude></CurrentCoordinate></Report></location-info>
