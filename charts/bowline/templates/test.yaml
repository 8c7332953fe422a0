# Passes only if the webhook injects it, the CA signs for it, and its Envoy gets its configuration.
apiVersion: v1
kind: Pod
metadata:
  name: bowline-test
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "bowline.labels" . | nindent 4 }}
    bowline.dev/inject: enabled
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "bowline.pullSecrets" . | nindent 2 }}
  containers:
  - name: test
    image: {{ include "bowline.image" . | quote }}
    imagePullPolicy: {{ .Values.image.pullPolicy }}
    args: [ready]
    env:
    - name: POD_IP
      valueFrom: {fieldRef: {fieldPath: status.podIP}}
    securityContext: {{- include "bowline.securityContext" . | nindent 6 }}
