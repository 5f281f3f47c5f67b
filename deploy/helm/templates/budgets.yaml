{{- /* k+r survives r nodes, and k+l+g survives g + 1. */}}
{{- $survived := 255 }}
{{- range $code := prepend (.Values.plan | default list) .Values.code }}
  {{- $parts := splitList "+" $code }}
  {{- $survived = min $survived (add (last $parts) (sub (len $parts) 2)) }}
  {{- $width := 0 }}
  {{- range $parts }}{{ $width = add $width . }}{{ end }}
  {{- if gt $width (int64 $.Values.nodes.count) }}
    {{- fail (printf "%s needs %d nodes. Raise nodes.count, or choose a narrower code" $code $width) }}
  {{- end }}
{{- end }}
{{- $evicted := .Values.nodes.maxUnavailable }}
{{- if kindIs "invalid" $evicted }}{{ $evicted = max 1 (sub $survived 1) }}{{ end }}
{{- if gt (int64 $evicted) $survived }}
  {{- fail (printf "the weakest code survives the loss of %d nodes, so nodes.maxUnavailable cannot be more" $survived) }}
{{- end }}
{{- range $component, $count := dict "node" $evicted "coordinator" 1 "gateway" 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "restripe.metadata" (list $ $component) | nindent 2 }}
spec:
  maxUnavailable: {{ $count }}
  selector:
    matchLabels: {{- include "restripe.selector" (list $ $component) | nindent 6 }}
{{- end }}
