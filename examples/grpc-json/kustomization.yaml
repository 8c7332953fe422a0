# kubectl kustomize examples/grpc-json | bowline dev -
# curl http://127.0.0.1:8080/health
resources: [mesh.yaml]
configMapGenerator:
- name: health
  files: [descriptor.pb]
  options: {disableNameSuffixHash: true}
