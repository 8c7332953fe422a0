---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: apiversions.bowline.dev
spec:
  group: bowline.dev
  names:
    categories:
    - bowline
    kind: ApiVersion
    plural: apiversions
    singular: apiversion
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.service
      name: Service
      type: string
    - jsonPath: .spec.version
      name: Version
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.readyPods
      name: Pods
      type: integer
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
        description: One version of a service's API.
        properties:
          spec:
            description: "One version of a service's API: its pods, and the dates of its end."
            properties:
              afterSunset:
                default: Gone
                description: From the sunset on, `Gone` answers 410 and `Serve` keeps serving.
                enum:
                - Gone
                - Serve
                type: string
              canary:
                description: Sends a share of the version's requests to some of its pods.
                nullable: true
                properties:
                  selector:
                    additionalProperties:
                      maxLength: 63
                      pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                      type: string
                    description: Narrows the version's pods. These get no other traffic of the version.
                    maxProperties: 16
                    type: object
                    x-kubernetes-validations:
                    - message: each key must be a valid LabelKey
                      rule: >-
                        self.all(key, size(key) <= 317 &&
                        key.matches("^([a-z0-9][-a-z0-9.]*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$"))
                  weight:
                    description: The percentage of requests that they get, while one of them is ready.
                    format: int32
                    maximum: 100.0
                    minimum: 0.0
                    type: integer
                required:
                - selector
                - weight
                type: object
                x-kubernetes-validations:
                - fieldPath: .selector
                  message: must name at least one label, or every pod would be the canary
                  rule: size(self.selector) > 0
              deprecatedAt:
                description: Adds the `Deprecation` header (RFC 9745), also ahead of that time.
                maxLength: 40
                nullable: true
                pattern: >-
                  ^(19[7-9][0-9]|2[0-9]{3})-[0-9]{2}-[0-9]{2}(T[0-9]{2}:[0-9]{2}:[0-5][0-9](\.[0-9]{1,9})?(Z|[-+][0-9]{2}:[0-9]{2}))?$
                type: string
                x-kubernetes-validations:
                - message: must be a date such as 2031-01-01 or a time such as 2031-01-01T12:00:00Z
                  rule: "timestamp(size(self) == 10 ? self + 'T00:00:00Z' : self) > timestamp('1969-01-01T00:00:00Z')"
              docsUrl:
                description: Adds a `Link` header with `rel="deprecation"`.
                maxLength: 2048
                nullable: true
                pattern: ^https?://[-A-Za-z0-9._~:/?#@!$&'()*+,;=%\[\]]+$
                type: string
              selector:
                additionalProperties:
                  maxLength: 63
                  pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                  type: string
                default: {}
                description: Narrows the service's pods. Two versions may share pods.
                maxProperties: 16
                type: object
                x-kubernetes-validations:
                - message: each key must be a valid LabelKey
                  rule: >-
                    self.all(key, size(key) <= 317 &&
                    key.matches("^([a-z0-9][-a-z0-9.]*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$"))
              service:
                description: The MeshService in this namespace.
                maxLength: 63
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
              sunsetAt:
                description: Adds the `Sunset` header (RFC 8594).
                maxLength: 40
                nullable: true
                pattern: >-
                  ^(19[7-9][0-9]|2[0-9]{3})-[0-9]{2}-[0-9]{2}(T[0-9]{2}:[0-9]{2}:[0-5][0-9](\.[0-9]{1,9})?(Z|[-+][0-9]{2}:[0-9]{2}))?$
                type: string
                x-kubernetes-validations:
                - message: must be a date such as 2031-01-01 or a time such as 2031-01-01T12:00:00Z
                  rule: "timestamp(size(self) == 10 ? self + 'T00:00:00Z' : self) > timestamp('1969-01-01T00:00:00Z')"
              version:
                description: >-
                  Such as `v1`. A client may write `v1`, `V1` or `1`; in a path, the `v` is
                  needed.
                maxLength: 32
                pattern: ^[vV]?[0-9]+([-.]?[a-z0-9]+)*$
                type: string
            required:
            - service
            - version
            type: object
            x-kubernetes-validations:
            - fieldPath: .sunsetAt
              message: must not be before deprecatedAt
              rule: "!has(self.sunsetAt) || !has(self.deprecatedAt) || timestamp(size(self.sunsetAt) == 10 ? self.sunsetAt + 'T00:00:00Z' : self.sunsetAt) >= timestamp(size(self.deprecatedAt) == 10 ? self.deprecatedAt + 'T00:00:00Z' : self.deprecatedAt)"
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
              phase:
                description: Where the version is in its life.
                enum:
                - Current
                - Deprecated
                - Sunset
                - null
                nullable: true
                type: string
              proxies:
                description: >-
                  How many of the connected proxies that it concerns have acknowledged it, such
                  as `3/3`.
                nullable: true
                type: string
              readyCanaryPods:
                description: How many of the canary's pods are ready.
                format: int32
                nullable: true
                type: integer
              readyPods:
                description: How many of its pods are ready, the canary's included.
                format: int32
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: ApiVersion
        type: object
    served: true
    storage: true
    subresources:
      status: {}
