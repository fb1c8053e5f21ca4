# Has Istio's ingress gateway ask keygate, which istio-mesh.yaml describes, about each request.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: keygate
  namespace: istio-system
spec:
  # A gateway adds the client's address to X-Forwarded-For. A workload's sidecar does not, so there a
  # caller could claim any address.
  selector:
    matchLabels: { istio: ingressgateway }
  action: CUSTOM
  provider: { name: keygate }
  rules:
    # Every request. Leave other hosts out by notHosts: a list of hosts to check is easy to slip past.
    - {}
