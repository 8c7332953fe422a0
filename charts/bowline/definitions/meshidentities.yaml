---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: meshidentities.bowline.dev
spec:
  group: bowline.dev
  names:
    categories:
    - bowline
    kind: MeshIdentity
    plural: meshidentities
    singular: meshidentity
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.lifetime
      name: Lifetime
      type: string
    - jsonPath: .spec.suspended
      name: Suspended
      type: boolean
    - jsonPath: .status.earliestExpiry
      name: Expires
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
        description: The certificates of one ServiceAccount's pods.
        properties:
          spec:
            description: The certificates of one ServiceAccount's pods. Without one, the defaults apply.
            properties:
              dnsNames:
                default: []
                description: "For that Secret's certificate: names of Services in this namespace, such as `db` or `db.shop.svc`."
                items:
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  type: string
                maxItems: 32
                minItems: 0
                type: array
              keyAlgorithm:
                default: ECDSA-P256
                description: The kind of key that each pod makes.
                enum:
                - ECDSA-P256
                - ECDSA-P384
                - RSA-2048
                - RSA-3072
                type: string
              lifetime:
                default: 24h
                description: How long a certificate is valid, from 10s to the operator's maximum.
                maxLength: 40
                pattern: >-
                  ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                type: string
                x-kubernetes-validations:
                - message: must be from 10s to 365d
                  rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('10000ms') && d <= duration('31536000000ms'))"
              renewBefore:
                description: "How long before its end a certificate is renewed. Default: half the lifetime."
                maxLength: 40
                nullable: true
                pattern: >-
                  ^([0-9]+d|[0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))([0-9]+(\.[0-9]+)?(h|m|s|ms|us|µs|ns))*$
                type: string
                x-kubernetes-validations:
                - message: must be from 1s to 365d
                  rule: "[(self.contains('d') ? timestamp(int(self.substring(0, self.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.substring(self.indexOf('d') + 1)) : duration(self))].all(d, d >= duration('1000ms') && d <= duration('31536000000ms'))"
              secretName:
                description: >-
                  Also keep a `kubernetes.io/tls` Secret of this name, with `ca.crt`, for pods
                  without a sidecar.
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              serviceAccountName:
                description: "The ID is `spiffe://<trust domain>/ns/<namespace>/sa/<this>`. Default: the object's name."
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              suspended:
                default: false
                description: Nothing is issued, and peers refuse the identity.
                type: boolean
            type: object
            x-kubernetes-validations:
            - fieldPath: .renewBefore
              message: must be at least 1s shorter than the lifetime
              rule: "!has(self.renewBefore) || (self.renewBefore.contains('d') ? timestamp(int(self.renewBefore.substring(0, self.renewBefore.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.renewBefore.substring(self.renewBefore.indexOf('d') + 1)) : duration(self.renewBefore)) + duration('1s') <= (self.lifetime.contains('d') ? timestamp(int(self.lifetime.substring(0, self.lifetime.indexOf('d'))) * 86400) - timestamp(0) + duration('0s' + self.lifetime.substring(self.lifetime.indexOf('d') + 1)) : duration(self.lifetime))"
            - fieldPath: .dnsNames
              message: "needs secretName: only the certificate in that Secret has DNS names"
              rule: has(self.secretName) || size(self.dnsNames) == 0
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
              earliestExpiry:
                description: Of the certificates in connected proxies and in the Secret.
                nullable: true
                type: string
              nextRenewal:
                description: When the first of those is next renewed.
                nullable: true
                type: string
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
              spiffeId:
                description: The identity in its certificates.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: MeshIdentity
        type: object
    served: true
    storage: true
    subresources:
      status: {}
