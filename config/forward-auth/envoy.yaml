# keygate behind Envoy's HTTP ext_authz. Envoy sends bodies along, so keygate can check them:
# set forward_auth.body = "sent".
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 8000 }
      # Room for the body that is held while keygate decides.
      per_connection_buffer_limit_bytes: 8388608
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: api
                # Appends the client's address to X-Forwarded-For.
                use_remote_address: true
                http_protocol_options:
                  # Apache HttpClient offers this over plain HTTP, and Envoy would answer 403.
                  ignore_http_11_upgrade: [{ prefix: TLS/ }]
                common_http_protocol_options:
                  # Some frameworks read X_Keygate_Tenant_Id as the stamp.
                  headers_with_underscores_action: DROP_HEADER
                route_config:
                  request_headers_to_remove:
                    - x-http-method-override
                    - x-http-method
                    - x-method-override
                    - x-original-url
                    - x-rewrite-url
                    - x-forwarded-host
                    - x-forwarded-prefix
                    - x-real-ip
                    - forwarded
                    - proxy
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        # Only a GET may be upgraded, since the body of an upgrade is not sent along.
                        - match:
                            prefix: /
                            headers: [{ name: ":method", string_match: { exact: GET } }]
                          route:
                            cluster: api
                            upgrade_configs: [{ upgrade_type: websocket }]
                            # The default cuts every answer at 15 seconds, even one that streams.
                            timeout: 0s
                        - match: { prefix: / }
                          route: { cluster: api, timeout: 0s }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: { code: ServiceUnavailable }
                      with_request_body:
                        # Above keygate's limits.body. Envoy marks a body that it has cut short,
                        # and keygate refuses it unless the route is a stream route.
                        max_request_bytes: 4194305
                        allow_partial_message: true
                      # Besides Authorization and Host, which always go along.
                      allowed_headers:
                        patterns:
                          - exact: content-type
                          - exact: content-encoding
                          - exact: x-forwarded-for
                          - exact: origin
                          - exact: access-control-request-method
                          - exact: traceparent
                          - exact: upgrade
                          # keygate tells Envoy to remove the client's own.
                          - contains: keygate
                      http_service:
                        server_uri: { uri: keygate, cluster: keygate, timeout: 5s }
                        path_prefix: /with-body/envoy
                        authorization_request:
                          # So that keygate notices a body that was not sent along.
                          headers_to_add:
                            - { key: x-original-content-length, value: "%REQ(content-length)%" }
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - prefix: x-keygate-
                              - exact: authorization
                              - exact: x-request-id
                          allowed_client_headers_on_success:
                            patterns:
                              - prefix: x-ratelimit-
                              - exact: x-request-id
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: keygate
      load_assignment:
        cluster_name: keygate
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8083 }
    - name: api
      load_assignment:
        cluster_name: api
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 3000 }
