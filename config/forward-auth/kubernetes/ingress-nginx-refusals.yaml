# Gives clients keygate's own refusals, where ingress-nginx would turn all but 401 and 403 into 500:
#
#   kubectl patch ingress api --patch-file ingress-nginx-refusals.yaml
#
# The controller's ConfigMap must have allow-snippet-annotations: "true" and
# annotations-risk-level: Critical. Those let whoever can write an Ingress configure nginx.
metadata:
  annotations:
    nginx.ingress.kubernetes.io/configuration-snippet: |
      auth_request_set $keygate_status $upstream_http_x_keygate_status;
      auth_request_set $keygate_error $upstream_http_x_keygate_error;
      auth_request_set $keygate_request_id $upstream_http_x_request_id;
      auth_request_set $keygate_limit $upstream_http_x_ratelimit_limit;
      auth_request_set $keygate_remaining $upstream_http_x_ratelimit_remaining;
      auth_request_set $keygate_reset $upstream_http_x_ratelimit_reset;
      auth_request_set $keygate_retry_after $upstream_http_retry_after;
      auth_request_set $keygate_allow $upstream_http_allow;
      auth_request_set $keygate_origin $upstream_http_access_control_allow_origin;
      auth_request_set $keygate_exposed $upstream_http_access_control_expose_headers;
      auth_request_set $keygate_vary $upstream_http_vary;
      add_header X-RateLimit-Limit $keygate_limit always;
      add_header X-RateLimit-Remaining $keygate_remaining always;
      add_header X-RateLimit-Reset $keygate_reset always;
      error_page 401 403 500 = @keygate_refused;
    nginx.ingress.kubernetes.io/server-snippet: |
      location @keygate_refused {
          types {}
          default_type application/json;
          add_header X-Request-Id $keygate_request_id always;
          add_header X-RateLimit-Limit $keygate_limit always;
          add_header X-RateLimit-Remaining $keygate_remaining always;
          add_header X-RateLimit-Reset $keygate_reset always;
          add_header Retry-After $keygate_retry_after always;
          add_header Allow $keygate_allow always;
          add_header Access-Control-Allow-Origin $keygate_origin always;
          add_header Access-Control-Expose-Headers $keygate_exposed always;
          add_header Vary $keygate_vary always;
          if ($keygate_status = 400) { return 400 $keygate_error; }
          if ($keygate_status = 401) { return 401 $keygate_error; }
          if ($keygate_status = 403) { return 403 $keygate_error; }
          if ($keygate_status = 404) { return 404 $keygate_error; }
          if ($keygate_status = 405) { return 405 $keygate_error; }
          if ($keygate_status = 429) { return 429 $keygate_error; }
          return 503 $keygate_error;
      }
