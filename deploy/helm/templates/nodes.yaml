{{- $this := list . "node" }}
{{- include "restripe.names" $this }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "restripe.metadata" $this | nindent 2 }}
spec:
  serviceName: {{ .Release.Name }}-node
  replicas: {{ .Values.nodes.count }}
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
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: RESTRIPE_DIR, value: /data}
            - {name: RESTRIPE_LISTEN, value: "0.0.0.0:7400"}
            - {name: RESTRIPE_ADVERTISE, value: "$(POD).{{ .Release.Name }}-node.{{ .Release.Namespace }}.svc:7400"}
            - {name: RESTRIPE_HOST, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            # Kubernetes copies this label from the machine as it places the pod.
            - name: RESTRIPE_ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
  {{- include "restripe.claim" $this | nindent 2 }}
