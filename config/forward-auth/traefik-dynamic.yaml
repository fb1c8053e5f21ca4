# keygate behind Traefik's forwardAuth, for the file provider:
#
#   traefik --entrypoints.web.address=127.0.0.1:8000 --providers.file.filename=traefik-dynamic.yaml
#
# Traefik sends bodies along, so keygate can check them: set forward_auth.body = "sent".
http:
  routers:
    api:
      rule: PathPrefix(`/`)
      # After any middleware that changes the path, so that keygate judges what the API gets.
      middlewares: [keygate]
      service: api
  middlewares:
    keygate:
      forwardAuth:
        address: http://127.0.0.1:8083/with-body/check
        # With true, a client could name another path than the one it asks for.
        trustForwardHeader: false
        forwardBody: true
        # keygate's limits.body. Traefik answers a longer body with 401.
        maxBodySize: 4194304
        maxResponseBodySize: 8192
        # Each of these is taken from the request, then copied from keygate's answer if it is there.
        # Some frameworks read "_" and "." in a name as "-". Upgrade comes back only for a WebSocket:
        # after an upgrade to h2c, say, requests would pass unchecked.
        authResponseHeadersRegex: (?i)^(authorization$|upgrade$|forwarded$|proxy$|x.keygate.|x.(request.id|http.method|http.method.override|method.override|original.url|rewrite.url)$)
  services:
    api:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
