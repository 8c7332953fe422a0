---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ratelimits.bowline.dev
spec:
  group: bowline.dev
  names:
    categories:
    - bowline
    kind: RateLimit
    plural: ratelimits
    singular: ratelimit
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.service
      name: Service
      type: string
    - jsonPath: .spec.requests
      name: Requests
      type: integer
    - jsonPath: .spec.period
      name: Period
      type: string
    - jsonPath: .spec.key.from
      name: Key
      type: string
    - jsonPath: .spec.scope
      name: Scope
      type: string
    - jsonPath: .spec.mode
      name: Mode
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
        description: A limit on the rate of requests to a service.
        properties:
          spec:
            description: A token bucket in front of a service.
            properties:
              at:
                default: Service
                description: "`Service`: in the service's sidecars. `Gateway`: in each gateway that routes to it."
                enum:
                - Service
                - Gateway
                type: string
              burst:
                description: "The bucket's size; it starts full. Default: `requests`."
                format: int32
                maximum: 1000000000.0
                minimum: 1.0
                nullable: true
                type: integer
              key:
                default:
                  from: None
                description: Gives each value its own bucket. Requests that lack the key share one.
                properties:
                  from:
                    default: None
                    description: "`Caller` is the verified identity of the caller. `JwtClaim` and `ApiKey` are as `expose.auth` verified them."
                    enum:
                    - None
                    - Caller
                    - ClientIP
                    - Header
                    - JwtClaim
                    - ApiKey
                    type: string
                  name:
                    description: The name of the header or the claim.
                    maxLength: 253
                    nullable: true
                    pattern: ^[!-~]+$
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .name
                  message: "is required with from: Header or JwtClaim, and means nothing otherwise"
                  rule: has(self.name) == (self.from in ['Header', 'JwtClaim'])
                - fieldPath: .name
                  message: "must be an HTTP header name with from: Header"
                  rule: >-
                    self.from != 'Header' || !has(self.name) ||
                    self.name.matches('^[-A-Za-z0-9_.]{1,128}$')
              match:
                description: Counts only the requests that match all of this.
                nullable: true
                properties:
                  headers:
                    additionalProperties:
                      maxLength: 1024
                      pattern: ^[!-~]([ -~]*[!-~])?$
                      type: string
                    default: {}
                    description: Header names and their exact values.
                    maxProperties: 16
                    type: object
                    x-kubernetes-validations:
                    - message: each key must be a valid HeaderName
                      rule: self.all(key, size(key) <= 128 && key.matches("^[-A-Za-z0-9_.]+$"))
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
                  pathPrefix:
                    default: /
                    description: Whole segments of the path that the sidecar, or the gateway, receives.
                    maxLength: 1024
                    pattern: ^(/|(/(\.*[-A-Za-z0-9_~!$&'()*+,=:@][-A-Za-z0-9_~!$&'()*+,=:@.]*))+/?)$
                    type: string
                type: object
              mode:
                default: Enforce
                description: "`Shadow` counts what it would refuse, and refuses nothing."
                enum:
                - Enforce
                - Shadow
                type: string
              onStoreFailure:
                default: Allow
                description: What a `Global` limit does while its store does not answer. `Deny` is a 503.
                enum:
                - Allow
                - Deny
                type: string
              period:
                default: 1s
                description: From 1ms to 31d.
                maxLength: 40
                pattern: >-
                  ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                type: string
                x-kubernetes-validations:
                - message: must be from 1ms to 31d
                  rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('2678400000ms'))"
              requests:
                description: The bucket refills smoothly, by this many in each period.
                format: int32
                maximum: 1000000000.0
                minimum: 1.0
                type: integer
              scope:
                default: Replica
                description: "`Replica`: each proxy counts by itself. `Global`: one budget across all of them."
                enum:
                - Replica
                - Global
                type: string
              service:
                description: The MeshService in this namespace.
                maxLength: 63
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
              version:
                description: Counts only the requests for this version.
                maxLength: 32
                nullable: true
                pattern: ^[vV]?[0-9]+([-.]?[a-z0-9]+)*$
                type: string
            required:
            - requests
            - service
            type: object
            x-kubernetes-validations:
            - fieldPath: .key.from
              message: "cannot be Caller with at: Gateway, whose clients have no identity; use another key"
              rule: self.at != 'Gateway' || self.key.from != 'Caller'
            - fieldPath: .onStoreFailure
              message: "can be Deny only with scope: Global, since other limits have no store"
              rule: self.onStoreFailure == 'Allow' || self.scope == 'Global'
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
        title: RateLimit
        type: object
    served: true
    storage: true
    subresources:
      status: {}
