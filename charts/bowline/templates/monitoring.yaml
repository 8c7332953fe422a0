{{- with .Values.telemetry }}
{{- if .podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "bowline.monitoringMetadata" (list $ "bowline-operator" .podMonitor) | nindent 2 }}
spec:
  selector:
    matchLabels: {{ include "bowline.selector" $ }}
  podMetricsEndpoints: [{port: health}]
---
# Every sidecar and gateway has a port of this name, and no other pod is scraped.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "bowline.monitoringMetadata" (list $ "bowline-proxies" .podMonitor) | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector: {}
  podMetricsEndpoints: [{port: bowline-metrics}]
{{- end }}
{{- if .alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "bowline.monitoringMetadata" (list $ "bowline" .alerts) | nindent 2 }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .grafanaDashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "bowline.monitoringMetadata" (list $ "bowline-dashboard" .grafanaDashboard) | nindent 2 }}
data:
  bowline.json: {{ $.Files.Get "files/dashboard.json" | quote }}
{{- end }}
{{- end }}
