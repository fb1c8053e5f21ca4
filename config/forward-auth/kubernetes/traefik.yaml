# keygate behind Traefik, with the chart's forwardAuth.body set to "sent". Name this Middleware in an
# IngressRoute, or give an Ingress in the same namespace the annotation
#
#   traefik.ingress.kubernetes.io/router.middlewares: NAMESPACE-keygate@kubernetescrd
#
# Put it after any middleware that changes the path, so that keygate judges what the API gets.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata:
  name: keygate
spec:
  forwardAuth:
    address: http://keygate-forward-auth.keygate.svc.cluster.local:8083/with-body/check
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
