---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: meshservices.bowline.dev
spec:
  group: bowline.dev
  names:
    categories:
    - bowline
    kind: MeshService
    plural: meshservices
    singular: meshservice
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.mtls
      name: mTLS
      type: string
    - jsonPath: .spec.expose.gateway.name
      name: Gateway
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.proxies
      name: Proxies
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A service in the mesh.
        properties:
          spec:
            description: "A service in the mesh: its pods, who may call it, and how calls reach it."
            properties:
              allow:
                description: "Who may call. Omitted: every identity in this namespace. Empty: none."
                items:
                  properties:
                    methods:
                      default: []
                      description: "Empty: all. An entry with methods or a path does not open TCP ports."
                      items:
                        maxLength: 32
                        pattern: ^[A-Z][-A-Z]*$
                        type: string
                      maxItems: 16
                      minItems: 0
                      type: array
                    namespace:
                      description: "`*` for all. Default: this one."
                      maxLength: 63
                      nullable: true
                      pattern: ^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$
                      type: string
                    pathPrefix:
                      default: /
                      description: Whole segments of the path that the service's sidecar receives.
                      maxLength: 1024
                      pattern: ^(/|(/(\.*[-A-Za-z0-9_~!$&'()*+,=:@][-A-Za-z0-9_~!$&'()*+,=:@.]*))+/?)$
                      type: string
                    serviceAccount:
                      description: "Omitted: all in the namespace."
                      maxLength: 253
                      nullable: true
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                  type: object
                maxItems: 256
                minItems: 0
                nullable: true
                type: array
              expose:
                description: Makes the service reachable through a gateway.
                nullable: true
                properties:
                  aggregates:
                    description: Paths at which one GET becomes several, and their answers one JSON object.
                    items:
                      properties:
                        parts:
                          description: >-
                            They are fetched at once, each through its own service's guards, limits and
                            circuit.
                          items:
                            properties:
                              name:
                                description: Its member in the answer.
                                maxLength: 63
                                pattern: ^[A-Za-z][-A-Za-z0-9_]*$
                                type: string
                              optional:
                                default: false
                                description: If it fails, it is `null`, and the answer is not 502.
                                type: boolean
                              path:
                                description: As that service gets it, such as `/orders/{id}`.
                                maxLength: 256
                                pattern: ^/([-A-Za-z0-9/._~!$&'()*+,;=:@?]|%[0-9A-Fa-f]{2}|\{[A-Za-z][A-Za-z0-9_]*\})*$
                                type: string
                              service:
                                description: "A MeshService in this namespace, which must allow the gateway. Default: this one."
                                maxLength: 63
                                nullable: true
                                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - name
                            - path
                            type: object
                          maxItems: 12
                          minItems: 1
                          type: array
                        path:
                          description: >-
                            What a client writes after `pathPrefix`, such as `/summary/{id}`. The first
                            that fits wins.
                          maxLength: 128
                          pattern: ^(/(\.*[-A-Za-z0-9_~][-A-Za-z0-9_~.]*|\{[A-Za-z][A-Za-z0-9_]*\}))+$
                          type: string
                        timeout:
                          default: 5s
                          description: A part that takes longer has failed.
                          maxLength: 40
                          pattern: >-
                            ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                          type: string
                          x-kubernetes-validations:
                          - message: must be from 1ms to 1h
                            rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('3600000ms'))"
                      required:
                      - parts
                      - path
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .parts
                        message: must have different names
                        rule: self.parts.all(p, self.parts.exists_one(q, p.name == q.name))
                      - fieldPath: .parts
                        message: may use only the parameters in the aggregate's path
                        rule: >-
                          self.parts.all(p, p.path.matches('^([^{]' + self.path.replace('.',
                          '-').replace('/', '|') + ')*$'))
                    maxItems: 16
                    minItems: 0
                    nullable: true
                    type: array
                  auth:
                    description: "Any one of its methods admits a request. Omitted: the service is public."
                    nullable: true
                    properties:
                      apiKey:
                        description: Keys in a header.
                        nullable: true
                        properties:
                          header:
                            default: x-api-key
                            description: The header in which clients send it.
                            maxLength: 128
                            pattern: ^[-A-Za-z0-9_.]+$
                            type: string
                          secretName:
                            description: Each key of this Secret is a client's name, and its value that client's API key.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            type: string
                        required:
                        - secretName
                        type: object
                      basic:
                        description: Users and passwords.
                        nullable: true
                        properties:
                          secretName:
                            description: A Secret whose key `htpasswd` has lines as `htpasswd -B` writes them.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            type: string
                        required:
                        - secretName
                        type: object
                      jwt:
                        description: Bearer tokens of an OAuth2 or OIDC issuer.
                        nullable: true
                        properties:
                          audiences:
                            default: []
                            description: "The token's `aud` must have one of them. Empty: any."
                            items:
                              maxLength: 1024
                              pattern: ^[!-~]([ -~]*[!-~])?$
                              type: string
                            maxItems: 16
                            minItems: 0
                            type: array
                          caSecretName:
                            description: "A Secret with the roots for `jwksUri` in `ca.crt`. Default: those of the public web."
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            type: string
                          claimHeaders:
                            additionalProperties:
                              maxLength: 128
                              pattern: ^[-A-Za-z0-9_.]+$
                              type: string
                            default: {}
                            description: >-
                              Claims, and the headers in which the service gets them. A client can never send
                              those headers.
                            maxProperties: 16
                            type: object
                            x-kubernetes-validations:
                            - message: each key must be a valid Claim
                              rule: self.all(key, size(key) <= 253 && key.matches("^[!-~]+$"))
                          issuer:
                            description: The token's `iss`.
                            maxLength: 1024
                            pattern: ^[!-~]([ -~]*[!-~])?$
                            type: string
                          jwksSecretName:
                            description: A Secret with those keys in `jwks.json`.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            type: string
                          jwksUri:
                            description: Where each gateway fetches the issuer's keys.
                            maxLength: 2048
                            nullable: true
                            pattern: ^https?://[-A-Za-z0-9._~:/?#@!$&'()*+,;=%\[\]]+$
                            type: string
                        required:
                        - issuer
                        type: object
                        x-kubernetes-validations:
                        - fieldPath: .jwksUri
                          message: give exactly one of jwksUri and jwksSecretName
                          rule: has(self.jwksUri) != has(self.jwksSecretName)
                        - fieldPath: .caSecretName
                          message: means nothing without jwksUri
                          rule: has(self.jwksUri) || !has(self.caSecretName)
                        - fieldPath: .claimHeaders
                          message: cannot name a header that HTTP or Bowline itself uses; choose one such as x-user
                          rule: >-
                            self.claimHeaders.all(claim,
                            !self.claimHeaders[claim].matches('(?i)^(bowline[-_].*|x-envoy-.*|host|authorization|origin|connection|upgrade|te|transfer-encoding|content-length|content-type)$'))
                      publicPaths:
                        default: []
                        description: Prefixes that need no credentials, as clients spell them.
                        items:
                          maxLength: 1024
                          pattern: ^(/|(/(\.*[-A-Za-z0-9_~!$&'()*+,=:@][-A-Za-z0-9_~!$&'()*+,=:@.]*))+/?)$
                          type: string
                        maxItems: 64
                        minItems: 0
                        type: array
                      rules:
                        default: []
                        description: A request must satisfy every rule that matches it, even on a public path.
                        items:
                          properties:
                            anyOf:
                              description: The claim must have one of these values.
                              items:
                                maxLength: 1024
                                pattern: ^[!-~]([ -~]*[!-~])?$
                                type: string
                              maxItems: 32
                              minItems: 1
                              type: array
                            claim:
                              description: >-
                                It may be nested, as in `realm_access.roles`, and be a list or a
                                space-separated scope.
                              maxLength: 253
                              pattern: ^[!-~]+$
                              type: string
                            methods:
                              default: []
                              description: "Empty: all. `GET` also stands for `HEAD`."
                              items:
                                maxLength: 32
                                pattern: ^[A-Z][-A-Z]*$
                                type: string
                              maxItems: 16
                              minItems: 0
                              type: array
                            pathPrefix:
                              default: /
                              description: The requests that it applies to, as clients spell them.
                              maxLength: 1024
                              pattern: ^(/|(/(\.*[-A-Za-z0-9_~!$&'()*+,=:@][-A-Za-z0-9_~!$&'()*+,=:@.]*))+/?)$
                              type: string
                          required:
                          - anyOf
                          - claim
                          type: object
                        maxItems: 64
                        minItems: 0
                        type: array
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .jwt
                      message: is required, unless there is apiKey or basic
                      rule: has(self.jwt) || has(self.apiKey) || has(self.basic)
                    - fieldPath: .rules
                      message: need jwt, since only tokens have claims
                      rule: has(self.jwt) || size(self.rules) == 0
                  cache:
                    description: A shared HTTP cache in each gateway replica, behind the guards and the limits.
                    nullable: true
                    properties:
                      defaultTtl:
                        default: 0h
                        description: For a response that states no lifetime.
                        maxLength: 40
                        pattern: >-
                          ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                        type: string
                        x-kubernetes-validations:
                        - message: must be from 0h to 365d
                          rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('0ms') && d <= duration('31536000000ms'))"
                      maxEntrySize:
                        default: 1048576
                        description: A larger body is not stored. In bytes, or such as `1Mi`.
                        maxLength: 12
                        nullable: true
                        pattern: ^[0-9]{1,10}(k|M|G|Ki|Mi|Gi)?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be a number of bytes, or a size such as 512Ki or 10Mi
                          rule: type(self) != int || self >= 0
                    type: object
                  cors:
                    description: Which other sites' scripts may call the service.
                    nullable: true
                    properties:
                      credentials:
                        default: false
                        description: Whether the browser may send cookies.
                        type: boolean
                      exposeHeaders:
                        default: []
                        description: The response headers that a script may read beyond the basic ones.
                        items:
                          maxLength: 128
                          pattern: ^[-A-Za-z0-9_.]+$
                          type: string
                        maxItems: 64
                        minItems: 0
                        type: array
                      headers:
                        default: []
                        description: The request headers that a script may set beyond the basic ones, or `*` for all.
                        items:
                          maxLength: 128
                          pattern: ^(\*|[-A-Za-z0-9_.]+)$
                          type: string
                        maxItems: 64
                        minItems: 0
                        type: array
                      maxAge:
                        default: 1h
                        description: How long a browser may remember a preflight, up to 1d.
                        maxLength: 40
                        pattern: >-
                          ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                        type: string
                        x-kubernetes-validations:
                        - message: must be from 0h to 24h
                          rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('0ms') && d <= duration('86400000ms'))"
                      methods:
                        default: []
                        description: "Empty: all."
                        items:
                          maxLength: 32
                          pattern: ^[A-Z][-A-Z]*$
                          type: string
                        maxItems: 16
                        minItems: 0
                        type: array
                      origins:
                        default: []
                        description: Such as `https://shop.example.com` or `https://*.example.com`, or `*` for all.
                        items:
                          maxLength: 300
                          pattern: ^(\*|[a-z][-+.a-z0-9]*://(\*\.)?[a-z0-9]([-.a-z0-9]*[a-z0-9])?(:[0-9]{1,5})?)$
                          type: string
                        maxItems: 64
                        minItems: 0
                        type: array
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .credentials
                      message: cannot be true with the origin *, since any site could then act as the user
                      rule: "!self.credentials || !('*' in self.origins)"
                  gateway:
                    description: The Gateway that gets a route to the service.
                    properties:
                      name:
                        description: A Gateway of the class `bowline`.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      namespace:
                        description: "Default: this one."
                        maxLength: 63
                        nullable: true
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                      sectionName:
                        description: "The name of one listener. Default: all."
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - name
                    type: object
                  grpcJson:
                    description: JSON and gRPC-Web in front of a GRPC port.
                    nullable: true
                    properties:
                      descriptorConfigMap:
                        description: >-
                          A ConfigMap whose key `descriptor.pb` is from `protoc --include_imports
                          --descriptor_set_out`.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - descriptorConfigMap
                    type: object
                  hostnames:
                    default: []
                    description: "Empty: all that the gateway serves."
                    items:
                      maxLength: 253
                      pattern: ^(\*\.)?[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                    maxItems: 16
                    minItems: 0
                    type: array
                  idleTimeout:
                    default: 5m
                    description: "A gateway ends a request or a stream on which nothing has moved for this long. `0s`: never."
                    maxLength: 40
                    pattern: >-
                      ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 0h to 30d
                      rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('0ms') && d <= duration('2592000000ms'))"
                  ipFilter:
                    description: Which addresses clients may have.
                    nullable: true
                    properties:
                      allow:
                        default: []
                        description: "CIDRs. Empty: all."
                        items:
                          format: cidr
                          maxLength: 49
                          type: string
                        maxItems: 1024
                        minItems: 0
                        type: array
                      deny:
                        default: []
                        description: CIDRs, which win over `allow`.
                        items:
                          format: cidr
                          maxLength: 49
                          type: string
                        maxItems: 1024
                        minItems: 0
                        type: array
                    type: object
                  maxBodySize:
                    description: A larger request body gets 413. In bytes, or such as `10Mi`.
                    maxLength: 12
                    nullable: true
                    pattern: ^[0-9]{1,10}(k|M|G|Ki|Mi|Gi)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a number of bytes, or a size such as 512Ki or 10Mi
                      rule: type(self) != int || self >= 0
                  pathPrefix:
                    default: /
                    description: The requests below this path go to the service.
                    maxLength: 1024
                    pattern: ^(/|(/(\.*[-A-Za-z0-9_~!$&'()*+,=:@][-A-Za-z0-9_~!$&'()*+,=:@.]*))+/?)$
                    type: string
                  port:
                    description: "The name of a port. Default: the first that is not TCP."
                    maxLength: 63
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                  stripPrefix:
                    default: false
                    description: Whether the service sees the path without `pathPrefix`.
                    type: boolean
                required:
                - gateway
                type: object
              idempotency:
                description: >-
                  A request that a client repeats with the same `Idempotency-Key` gets the first
                  response again.
                nullable: true
                properties:
                  methods:
                    default:
                    - POST
                    - PATCH
                    description: The methods that it applies to.
                    items:
                      maxLength: 32
                      pattern: ^[A-Z][-A-Z]*$
                      type: string
                    maxItems: 16
                    minItems: 1
                    type: array
                  pathPrefix:
                    default: /
                    description: The paths that it applies to, as the service's sidecar receives them.
                    maxLength: 1024
                    pattern: ^(/|(/(\.*[-A-Za-z0-9_~!$&'()*+,=:@][-A-Za-z0-9_~!$&'()*+,=:@.]*))+/?)$
                    type: string
                  required:
                    default: false
                    description: Whether such a request without a key gets 400.
                    type: boolean
                  ttl:
                    default: 24h
                    description: How long a key is remembered after its response.
                    maxLength: 40
                    pattern: >-
                      ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 1s to 30d
                      rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1000ms') && d <= duration('2592000000ms'))"
                type: object
              identity:
                description: "The MeshIdentity, or else the ServiceAccount, of the pods. Callers verify it. Default: the object's name."
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              loadBalancing:
                description: How callers choose a replica.
                nullable: true
                properties:
                  algorithm:
                    default: LeastRequest
                    description: "`ConsistentHash` keeps the requests with one value of `hashHeader` on one replica."
                    enum:
                    - LeastRequest
                    - RoundRobin
                    - Random
                    - ConsistentHash
                    type: string
                  hashHeader:
                    description: Requests with the same value in this header go to the same replica.
                    maxLength: 128
                    nullable: true
                    pattern: ^[-A-Za-z0-9_.]+$
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .hashHeader
                  message: "is required with algorithm: ConsistentHash, and means nothing otherwise"
                  rule: has(self.hashHeader) == (self.algorithm == 'ConsistentHash')
              mtls:
                default: Strict
                description: "`Permissive` also admits plaintext from anyone, for migration."
                enum:
                - Strict
                - Permissive
                type: string
              ports:
                description: The ports of the Service. Required with `selector`.
                items:
                  properties:
                    name:
                      description: Unique within the service.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    port:
                      description: The port that callers use.
                      format: int32
                      maximum: 65535.0
                      minimum: 1.0
                      type: integer
                    protocol:
                      default: HTTP
                      description: What the application speaks. `HTTP` is HTTP/1.1, WebSocket included.
                      enum:
                      - HTTP
                      - HTTP2
                      - GRPC
                      - TCP
                      type: string
                    targetPort:
                      description: "The number or name of the pods' port. Default: `port`."
                      maxLength: 15
                      maximum: 65535.0
                      minimum: 1.0
                      nullable: true
                      pattern: ^([a-z0-9]+-)*[0-9]*[a-z][a-z0-9]*(-[a-z0-9]+)*$
                      x-kubernetes-int-or-string: true
                  required:
                  - name
                  - port
                  type: object
                maxItems: 32
                minItems: 1
                nullable: true
                type: array
              selector:
                additionalProperties:
                  maxLength: 63
                  pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                  type: string
                description: >-
                  With `selector` and `ports`, Bowline owns the Service of this name. Without
                  them it reads the existing one.
                maxProperties: 16
                nullable: true
                type: object
                x-kubernetes-validations:
                - message: each key must be a valid LabelKey
                  rule: >-
                    self.all(key, size(key) <= 317 &&
                    key.matches("^([a-z0-9][-a-z0-9.]*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$"))
              versioning:
                description: How a request names one of the service's ApiVersions.
                nullable: true
                properties:
                  by:
                    default:
                    - Path
                    - Header
                    - MediaType
                    - Query
                    description: The first of these that names a version wins.
                    items:
                      enum:
                      - Path
                      - Header
                      - MediaType
                      - Query
                      type: string
                    maxItems: 4
                    minItems: 1
                    type: array
                  default:
                    description: "For requests that name no version. Default: the lowest that is not past its sunset."
                    maxLength: 32
                    nullable: true
                    pattern: ^[vV]?[0-9]+([-.]?[a-z0-9]+)*$
                    type: string
                  header:
                    default: Accept-Version
                    description: The header that names a version.
                    maxLength: 128
                    pattern: ^[-A-Za-z0-9_.]+$
                    type: string
                  pathPrefix:
                    default: /
                    description: The version is the path segment after this.
                    maxLength: 1024
                    pattern: ^(/|(/(\.*[-A-Za-z0-9_~!$&'()*+,=:@][-A-Za-z0-9_~!$&'()*+,=:@.]*))+/?)$
                    type: string
                  queryParameter:
                    default: version
                    description: The query parameter that names a version.
                    maxLength: 128
                    pattern: ^[-A-Za-z0-9_.~]+$
                    type: string
                  stripPath:
                    default: false
                    description: Whether the application sees the path without the version's segment.
                    type: boolean
                type: object
            type: object
            x-kubernetes-validations:
            - fieldPath: .ports
              message: "goes with selector: give both, or neither to use an existing Service"
              rule: has(self.selector) == has(self.ports)
            - fieldPath: .selector
              message: must name at least one label
              rule: "!has(self.selector) || size(self.selector) > 0"
            - fieldPath: .ports
              message: each port needs its own name and number
              rule: "!has(self.ports) || self.ports.all(p, self.ports.exists_one(q, p.name == q.name || p.port == q.port))"
          status:
            nullable: true
            properties:
              conditions:
                default: []
                description: |-
                  `Accepted`: the spec is valid and its references resolve. `Ready`: every connected proxy that it concerns has
                  acknowledged it.
                items:
                  properties:
                    lastTransitionTime:
                      nullable: true
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                nullable: true
                type: integer
              proxies:
                description: >-
                  How many of the connected proxies that it concerns have acknowledged it, such
                  as `3/3`.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: MeshService
        type: object
        x-kubernetes-validations:
        - message: "metadata.name must be a valid Service name: at most 63 lower-case letters, digits and dashes, a letter first"
          rule: >-
            size(self.metadata.name) <= 63 &&
            self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
