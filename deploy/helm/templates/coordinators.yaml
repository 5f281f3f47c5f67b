{{- $this := list . "coordinator" }}
{{- $isRedb := eq .Values.coordinators.catalog "redb" }}
{{- if and $isRedb (ne (int .Values.coordinators.count) 1) }}
{{- fail "redb has one coordinator. For more, set coordinators.catalog to postgres" }}
{{- end }}
{{- include "restripe.names" $this }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "restripe.metadata" $this | nindent 2 }}
spec:
  serviceName: {{ .Release.Name }}-coordinator
  replicas: {{ .Values.coordinators.count }}
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "restripe.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{- include "restripe.selector" $this | nindent 8 }}
    spec:
      {{- include "restripe.pod" $this | nindent 6 }}
      containers:
        - {{- include "restripe.container" $this | nindent 10 }}
            - {name: RESTRIPE_LISTEN, value: "0.0.0.0:7400"}
            - {name: RESTRIPE_SURVIVE, value: {{ .Values.survive }}}
            {{- if $isRedb }}
            - {name: RESTRIPE_DIR, value: /data}
            {{- else }}
            - name: RESTRIPE_POSTGRES
              valueFrom: {secretKeyRef: {name: {{ .Values.secret | quote }}, key: postgres-url}}
            {{- end }}
  {{- if $isRedb }}
  {{- include "restripe.claim" $this | nindent 2 }}
  {{- end }}
