<mcpttinfo><mcptt-Params><session-type>chat</session-type><mcptt-request-uri type="Normal"><mcpttURI>sip:a&amp;b@c</mcpttURI></mcptt-request-uri><alert-ind>true</alert-ind></mcptt-Params></mcpttinfo>
