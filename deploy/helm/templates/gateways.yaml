{{- $this := list . "gateway" -}}
apiVersion: v1
kind: Service
metadata: {{- include "restripe.metadata" $this | nindent 2 }}
spec:
  type: {{ .Values.gateways.serviceType }}
  selector: {{- include "restripe.selector" $this | nindent 4 }}
  ports: [{name: s3, port: 7490}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "restripe.metadata" $this | nindent 2 }}
spec:
  replicas: {{ .Values.gateways.count }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {{- include "restripe.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{- include "restripe.selector" $this | nindent 8 }}
    spec:
      terminationGracePeriodSeconds: 75
      {{- include "restripe.pod" $this | nindent 6 }}
      containers:
        - {{- include "restripe.container" $this | nindent 10 }}
            - {name: RESTRIPE_LISTEN, value: "0.0.0.0:7490"}
            - {name: RESTRIPE_GRACE, value: 60s}
            - {name: RESTRIPE_CODE, value: {{ .Values.code | quote }}}
            - {name: RESTRIPE_PLAN, value: {{ join "," .Values.plan | default "none" | quote }}}
            - name: RESTRIPE_S3_ACCESS_KEY
              valueFrom: {secretKeyRef: {name: {{ .Values.secret | quote }}, key: s3-access-key}}
            - name: RESTRIPE_S3_SECRET_KEY
              valueFrom: {secretKeyRef: {name: {{ .Values.secret | quote }}, key: s3-secret-key}}
          lifecycle:
            # Until the Service has stopped sending it requests.
            preStop: {sleep: {seconds: 10}}
