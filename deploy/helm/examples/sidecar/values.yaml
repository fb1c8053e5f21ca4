replicas: 2
image: docker.io/library/python:3.13-alpine
# Keep keygate.upstream in step.
port: 3000

keygate:
  mode: sidecar
  image:
    repository: ""
  upstream: http://127.0.0.1:3000
  redis:
    enabled: true
  secrets:
    operatorToken: { name: keygate }
    storePassword: { name: keygate }
  networkPolicy:
    enabled: true
  config: |
    [scopes]
    catalog = ["orders:read"]

    [[routes]]
    methods = ["GET"]
    path = "/v1/orders"
    scopes = ["orders:read"]

    # The kubelet cannot reach the app's loopback port, so its probe goes through keygate.
    [[routes]]
    methods = ["GET"]
    path = "/healthz"
    public = true
