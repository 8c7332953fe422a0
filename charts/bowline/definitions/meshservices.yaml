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
                  gateway:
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
              identity:
                description: "The MeshIdentity, or else the ServiceAccount, of the pods. Callers verify it. Default: the object's name."
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              loadBalancing:
                nullable: true
                properties:
                  algorithm:
                    default: LeastRequest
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
                items:
                  properties:
                    name:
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
                      nullable: true
                      pattern: ^[a-z0-9]+(-[a-z0-9]+)*$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a number from 1 to 65535, or the name of a container port
                        rule: "type(self) == int ? self >= 1 && self <= 65535 : self.matches('[a-z]')"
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
