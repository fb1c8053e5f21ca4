openapi: 3.1.0
info: { title: Shop, version: "1" }
servers:
  - url: https://{region}.shop.example/{base}/
    variables:
      region: { default: eu }
      base: { default: api }
security:
  - oauth: [orders:read]
paths:
  x-internal: true
  /health:
    servers: [{ url: / }]
    get:
      security: []
      responses:
        200: { description: Alive }
  /orders:
    parameters: []
    get: {}
    post:
      security: &writers
        - oauth: [orders:write]
        - oauth: [shop:admin]
      requestBody:
        content:
          application/json; charset=utf-8: {}
  /orders/{order id}:
    $ref: "#/components/pathItems/order"
  /orders/{other}:
    get: {}
  /orders/export:
    get:
      security:
        - oauth: [orders:read, exports:read]
  /orders/{id}/photo:
    put:
      security: *writers
      requestBody:
        $ref: "#/components/requestBodies/photo"
  /tenants/{tenantId}/orders:
    get:
      security:
        - oauth: [orders:read]
        - cookie: []
  /files/{path+}:
    get: {}
  /invoices/{id}.pdf:
    get: {}
  /me:
    get:
      security: [{ bearer: [] }]
  /vault:
    get:
      security: [{ oauth: [orders:read], mtls: [] }]
  /v1/keys:
    servers: [{ url: "https://shop.example" }]
    get: {}
  /elsewhere:
    $ref: other.yaml#/paths/elsewhere
  /loop:
    $ref: "#/paths/~1loop"
components:
  pathItems:
    order:
      get: {}
  requestBodies:
    photo:
      content:
        image/png: {}
  securitySchemes:
    oauth: { type: oauth2 }
    bearer: { type: http, scheme: bearer }
    cookie: { type: apiKey, in: cookie, name: session }
    mtls: { type: mutualTLS }
