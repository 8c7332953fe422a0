---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: circuitpolicies.bowline.dev
spec:
  group: bowline.dev
  names:
    categories:
    - bowline
    kind: CircuitPolicy
    plural: circuitpolicies
    singular: circuitpolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.service
      name: Service
      type: string
    - jsonPath: .spec.version
      name: Version
      type: string
    - jsonPath: .spec.timeout
      name: Timeout
      type: string
    - jsonPath: .spec.breaker.mode
      name: Breaker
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
        description: How callers treat a service that is slow or failing.
        properties:
          spec:
            description: >-
              How callers treat a service that is slow or failing. It is enforced in each
              caller's sidecar and in gateways.
            properties:
              breaker:
                description: >-
                  Stops calling while too many calls fail. There is one for each calling proxy
                  and version.
                nullable: true
                properties:
                  failureGrpcCodes:
                    default:
                    - UNKNOWN
                    - DEADLINE_EXCEEDED
                    - INTERNAL
                    - UNAVAILABLE
                    - DATA_LOSS
                    description: The gRPC codes that count as a failed call, for ejection and the fallback too.
                    items:
                      enum:
                      - CANCELLED
                      - UNKNOWN
                      - INVALID_ARGUMENT
                      - DEADLINE_EXCEEDED
                      - NOT_FOUND
                      - ALREADY_EXISTS
                      - PERMISSION_DENIED
                      - RESOURCE_EXHAUSTED
                      - FAILED_PRECONDITION
                      - ABORTED
                      - OUT_OF_RANGE
                      - UNIMPLEMENTED
                      - INTERNAL
                      - UNAVAILABLE
                      - DATA_LOSS
                      - UNAUTHENTICATED
                      type: string
                    maxItems: 16
                    minItems: 0
                    type: array
                  failureRate:
                    default: 50
                    description: The circuit opens at this percentage of failed calls.
                    format: int32
                    maximum: 100.0
                    minimum: 1.0
                    type: integer
                  failureStatuses:
                    default:
                    - 500-599
                    description: Resets, timeouts and a lack of endpoints count as well.
                    items:
                      maxLength: 7
                      pattern: ^[1-5][0-9][0-9](-[1-5][0-9][0-9])?$
                      type: string
                    maxItems: 32
                    minItems: 0
                    type: array
                  halfOpenCalls:
                    default: 1
                    description: Exactly this many trial calls pass.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                  minimumCalls:
                    default: 20
                    description: The rates are not judged before this many calls. Capped at `window.calls`.
                    format: int32
                    maximum: 100000.0
                    minimum: 1.0
                    type: integer
                  mode:
                    default: Auto
                    description: "`ForceOpen` refuses every call. `Observe` reports what `Auto` would do, and refuses none."
                    enum:
                    - Auto
                    - ForceOpen
                    - Observe
                    type: string
                  openFor:
                    default: 30s
                    description: How long the circuit stays open before trial calls.
                    maxLength: 40
                    pattern: >-
                      ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 1ms to 24h
                      rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('86400000ms'))"
                  slowCallDuration:
                    description: A call is slow if its response begins later than this.
                    maxLength: 40
                    nullable: true
                    pattern: >-
                      ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 1ms to 24h
                      rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('86400000ms'))"
                  slowCallRate:
                    default: 100
                    description: The circuit opens at this percentage of slow calls.
                    format: int32
                    maximum: 100.0
                    minimum: 1.0
                    type: integer
                  window:
                    default:
                      calls: 100
                    description: The calls that the rates are taken over.
                    properties:
                      calls:
                        description: The last so many calls.
                        format: int32
                        maximum: 10000.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                      duration:
                        description: The calls of this last stretch of time.
                        maxLength: 40
                        nullable: true
                        pattern: >-
                          ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                        type: string
                        x-kubernetes-validations:
                        - message: must be from 1s to 1h
                          rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1000ms') && d <= duration('3600000ms'))"
                    type: object
                    x-kubernetes-validations:
                    - message: takes either calls or duration
                      rule: has(self.calls) != has(self.duration)
                type: object
                x-kubernetes-validations:
                - fieldPath: .failureStatuses
                  message: a range must name its lower status first
                  rule: self.failureStatuses.all(s, size(s) == 3 || s.split('-')[0] <= s.split('-')[1])
              bulkhead:
                description: Bounds the calls that each calling proxy has under way to each version.
                nullable: true
                properties:
                  maxConcurrent:
                    default: 25
                    description: Requests, over HTTP/1 and HTTP/2 alike.
                    format: int32
                    maximum: 1000000.0
                    minimum: 1.0
                    type: integer
                  maxQueued:
                    default: 0
                    description: This many more wait for their turn.
                    format: int32
                    maximum: 1000000.0
                    minimum: 0.0
                    type: integer
                type: object
              ejection:
                description: Takes single bad replicas out.
                nullable: true
                properties:
                  consecutiveFailures:
                    default: 5
                    description: Statuses from 500, resets and timeouts, in a row.
                    format: int32
                    maximum: 100000.0
                    minimum: 1.0
                    type: integer
                  duration:
                    default: 30s
                    description: How long the replica gets no calls.
                    maxLength: 40
                    pattern: >-
                      ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 1ms to 24h
                      rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('86400000ms'))"
                  maxPercent:
                    default: 50
                    description: No more than this percentage of a version's replicas is out at once.
                    format: int32
                    maximum: 100.0
                    minimum: 1.0
                    type: integer
                type: object
              fallback:
                description: Answers when the circuit is open, the bulkhead is full or the call failed.
                nullable: true
                properties:
                  response:
                    description: A fixed response. gRPC calls get their failure instead.
                    nullable: true
                    properties:
                      body:
                        default: ""
                        description: Sent as it is written.
                        maxLength: 65536
                        pattern: ""
                        type: string
                      contentType:
                        default: application/json
                        description: The type of the body.
                        maxLength: 1024
                        pattern: ^[!-~]([ -~]*[!-~])?$
                        type: string
                      status:
                        default: 200
                        description: The status that the caller gets.
                        format: int32
                        maximum: 599.0
                        minimum: 200.0
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .body
                      message: must be empty with status 204, 205 or 304
                      rule: self.body == '' || !(self.status in [204, 205, 304])
                  service:
                    description: >-
                      A MeshService in this namespace, which gets the original request. It must allow
                      the caller.
                    maxLength: 63
                    nullable: true
                    pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: takes either response or service
                  rule: has(self.response) != has(self.service)
              retry:
                description: Repeats a failed call, on another replica where there is one.
                nullable: true
                properties:
                  attempts:
                    default: 3
                    description: The first is included.
                    format: int32
                    maximum: 10.0
                    minimum: 1.0
                    type: integer
                  backoff:
                    default:
                      base: 25ms
                      max: 250ms
                    description: The wait between attempts grows exponentially, with jitter.
                    properties:
                      base:
                        default: 25ms
                        description: The longest wait before the second attempt.
                        maxLength: 40
                        pattern: >-
                          ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                        type: string
                        x-kubernetes-validations:
                        - message: must be from 1ms to 1h
                          rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('3600000ms'))"
                      max:
                        default: 250ms
                        description: The longest wait before any attempt.
                        maxLength: 40
                        pattern: >-
                          ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                        type: string
                        x-kubernetes-validations:
                        - message: must be from 1ms to 1h
                          rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('3600000ms'))"
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .max
                      message: must not be shorter than base
                      rule: "(self.base.contains('d') ? timestamp(int(self.base.substring(0, self.base.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.base.substring(self.base.indexOf('d') + 1)) : duration(self.base)) <= (self.max.contains('d') ? timestamp(int(self.max.substring(0, self.max.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.max.substring(self.max.indexOf('d') + 1)) : duration(self.max))"
                  budgetPercent:
                    default: 20
                    description: >-
                      Retries under way may be this percentage of the calls under way; three are
                      always allowed.
                    format: int32
                    maximum: 100.0
                    minimum: 1.0
                    type: integer
                  grpcCodes:
                    default:
                    - UNAVAILABLE
                    description: >-
                      For a gRPC call that fails before its response begins. Such a call is a POST,
                      so add that to `methods`.
                    items:
                      enum:
                      - CANCELLED
                      - UNKNOWN
                      - INVALID_ARGUMENT
                      - DEADLINE_EXCEEDED
                      - NOT_FOUND
                      - ALREADY_EXISTS
                      - PERMISSION_DENIED
                      - RESOURCE_EXHAUSTED
                      - FAILED_PRECONDITION
                      - ABORTED
                      - OUT_OF_RANGE
                      - UNIMPLEMENTED
                      - INTERNAL
                      - UNAVAILABLE
                      - DATA_LOSS
                      - UNAUTHENTICATED
                      type: string
                    maxItems: 16
                    minItems: 0
                    type: array
                  methods:
                    default:
                    - GET
                    - HEAD
                    - OPTIONS
                    - PUT
                    - DELETE
                    description: Other methods are retried only if the request never reached an application.
                    items:
                      maxLength: 32
                      pattern: ^[A-Z][-A-Z]*$
                      type: string
                    maxItems: 16
                    minItems: 0
                    type: array
                  perTryTimeout:
                    description: "For each attempt. Default: none."
                    maxLength: 40
                    nullable: true
                    pattern: >-
                      ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                    type: string
                    x-kubernetes-validations:
                    - message: must be from 1ms to 24h
                      rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('86400000ms'))"
                  statuses:
                    default:
                    - 502
                    - 503
                    - 504
                    description: Resets are retried as well.
                    items:
                      format: int32
                      maximum: 599.0
                      minimum: 400.0
                      type: integer
                    maxItems: 32
                    minItems: 0
                    type: array
                type: object
              service:
                description: >-
                  The MeshService in this namespace. Of two policies for one service and version,
                  the older wins.
                maxLength: 63
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
              timeout:
                description: "For the whole call, queueing and retries included. Default: none."
                maxLength: 40
                nullable: true
                pattern: >-
                  ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                type: string
                x-kubernetes-validations:
                - message: must be from 1ms to 24h
                  rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1ms') && d <= duration('86400000ms'))"
              version:
                description: For this version, it replaces the whole policy of the service.
                maxLength: 32
                nullable: true
                pattern: ^[vV]?[0-9]+([-.]?[a-z0-9]+)*$
                type: string
            required:
            - service
            type: object
            x-kubernetes-validations:
            - fieldPath: .fallback.service
              message: must name another service than spec.service
              rule: "!has(self.fallback) || !has(self.fallback.service) || self.fallback.service != self.service"
            - fieldPath: .retry.perTryTimeout
              message: must not be longer than spec.timeout, which covers all attempts
              rule: "!has(self.timeout) || !has(self.retry) || !has(self.retry.perTryTimeout) || (self.retry.perTryTimeout.contains('d') ? timestamp(int(self.retry.perTryTimeout.substring(0, self.retry.perTryTimeout.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.retry.perTryTimeout.substring(self.retry.perTryTimeout.indexOf('d') + 1)) : duration(self.retry.perTryTimeout)) <= (self.timeout.contains('d') ? timestamp(int(self.timeout.substring(0, self.timeout.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.timeout.substring(self.timeout.indexOf('d') + 1)) : duration(self.timeout))"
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
        title: CircuitPolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
