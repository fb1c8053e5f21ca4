# Makes keygate known to Istio, with the chart's forwardAuth.body set to "sent". These are values for
# the istiod chart; with istioctl, put them under an IstioOperator's spec. Then apply istio.yaml.
meshConfig:
  extensionProviders:
    - name: keygate
      envoyExtAuthzHttp:
        service: keygate-forward-auth.keygate.svc.cluster.local
        port: 8083
        pathPrefix: /with-body/envoy
        timeout: 5s
        statusOnError: "503"
        # keygate's limits.body. Envoy answers a longer body with 413.
        includeRequestBodyInCheck: { maxRequestBytes: 4194304 }
        # So that keygate notices a body that was not sent along.
        includeAdditionalHeadersInCheck:
          x-original-content-length: "%REQ(content-length)%"
        includeRequestHeadersInCheck:
          - authorization
          - content-type
          - content-encoding
          - x-forwarded-for
          - origin
          - access-control-request-method
          - traceparent
          - upgrade
          # Istio lets "_" and "." in a name through, and some frameworks read them as "-". keygate
          # has Envoy remove such a forgery when it sees one.
          - x-keygate*
          - x-http*
          - x-method*
          - x-original*
          - x-rewrite*
          - x-request*
          - x_*
          - x.*
        headersToUpstreamOnAllow: [x-keygate-*, x-request-id, authorization]
        headersToDownstreamOnAllow: [x-ratelimit-*, x-request-id]
