# keygate behind Envoy Gateway, with the chart's forwardAuth.body set to "sent".
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: keygate
  namespace: default
spec:
  targetRefs:
    # Do not give this route a URLRewrite filter: the API must get the very path that keygate judged.
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, name: api }
  extAuth:
    statusOnError: 503
    # keygate's limits.body. Envoy answers a longer body with 413.
    bodyToExtAuth: { maxRequestBytes: 4194304 }
    # Besides Authorization and Host, which always go along.
    headersToExtAuth: [
      content-type, content-encoding, x-forwarded-for, origin, access-control-request-method,
      traceparent, upgrade,
      # PHP reads "." in a name as "-". keygate has Envoy remove these when it sees them.
      x-keygate-tenant.id, x-keygate.tenant-id, x-keygate.tenant.id, x.keygate-tenant-id,
      x.keygate-tenant.id, x.keygate.tenant-id, x.keygate.tenant.id, x-keygate-reseller.id,
      x-keygate.reseller-id, x-keygate.reseller.id, x.keygate-reseller-id, x.keygate-reseller.id,
      x.keygate.reseller-id, x.keygate.reseller.id, x-keygate-workspace.id, x-keygate.workspace-id,
      x-keygate.workspace.id, x.keygate-workspace-id, x.keygate-workspace.id,
      x.keygate.workspace-id, x.keygate.workspace.id, x-keygate-key.id, x-keygate.key-id,
      x-keygate.key.id, x.keygate-key-id, x.keygate-key.id, x.keygate.key-id, x.keygate.key.id,
      x-keygate.mode, x.keygate-mode, x.keygate.mode, x-keygate.scopes, x.keygate-scopes,
      x.keygate.scopes, x-keygate.assertion, x.keygate-assertion, x.keygate.assertion,
    ]
    http:
      backendRefs:
        - { name: keygate-forward-auth, namespace: keygate, port: 8083 }
      path: /with-body/envoy
      # keygate has Envoy remove each of these that it does not send.
      headersToBackend:
        - x-keygate-tenant-id
        - x-keygate-reseller-id
        - x-keygate-workspace-id
        - x-keygate-key-id
        - x-keygate-mode
        - x-keygate-scopes
        - x-keygate-assertion
        - x-request-id
        - authorization
---
# Lets the policy name a Service in keygate's namespace.
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: keygate-forward-auth
  namespace: keygate
spec:
  from:
    - { group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: default }
  to:
    - { group: "", kind: Service, name: keygate-forward-auth }
