# keygate behind ingress-nginx, with the chart's forwardAuth.body set to "unchecked".
# Do not add rewrite-target: the API must get the very path that keygate judged. Nor auth-cache-key:
# a cached answer outlives a revoke, and is not counted against a rate limit.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: api
  namespace: default
  annotations:
    nginx.ingress.kubernetes.io/auth-url: http://keygate-forward-auth.keygate.svc.cluster.local:8083/ingress-nginx
    # Each of these is taken from the request, then copied from keygate's answer if it is there.
    nginx.ingress.kubernetes.io/auth-response-headers: >-
      X-Keygate-Tenant-Id, X-Keygate-Reseller-Id, X-Keygate-Workspace-Id, X-Keygate-Key-Id,
      X-Keygate-Mode, X-Keygate-Scopes, X-Keygate-Assertion, X-Keygate-Request-Id, Authorization,
      X-HTTP-Method-Override, X-HTTP-Method, X-Method-Override, X-Original-URL, X-Rewrite-URL
    # The ConfigMap below, which must be in this Ingress's namespace.
    nginx.ingress.kubernetes.io/auth-proxy-set-headers: default/keygate-question
    # Room for the stamps of a key with many scopes.
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
spec:
  ingressClassName: nginx
  rules:
    - host: api.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: { name: api, port: { number: 3000 } }
---
# ingress-nginx passes every upgrade on, and after one to h2c, say, requests would pass unchecked.
# With this header, keygate refuses all but a WebSocket.
apiVersion: v1
kind: ConfigMap
metadata:
  name: keygate-question
  namespace: default
data:
  X-Original-Upgrade: $http_upgrade
