{{/* What all three kinds of pod share. Each template takes a list of the chart's root and a component's name. */}}

{{- define "restripe.selector" -}}
app.kubernetes.io/name: restripe
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "restripe.metadata" -}}
name: {{ (first .).Release.Name }}-{{ last . }}
labels: {{- include "restripe.selector" . | nindent 2 }}
{{- end }}

{{/* Gives each pod a DNS name, from before it is ready: a coordinator has to reach a node for that node to join. */}}
{{- define "restripe.names" -}}
apiVersion: v1
kind: Service
metadata: {{- include "restripe.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "restripe.selector" . | nindent 4 }}
  ports: [{name: grpc, port: 7400}, {name: http, port: 7480}]
{{- end }}

{{- define "restripe.pod" -}}
{{- $values := (first .).Values }}
{{- $own := get $values (printf "%ss" (last .)) -}}
automountServiceAccountToken: false
# The variables of a release called restripe would pass for settings.
enableServiceLinks: false
imagePullSecrets: {{ toJson $values.imagePullSecrets }}
nodeSelector: {{ toJson $own.nodeSelector }}
tolerations: {{ toJson $own.tolerations }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Otherwise each start would walk every shard.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
topologySpreadConstraints:
{{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "restripe.selector" $ | nindent 8 }}
{{- end }}
volumes:
  # As files, which Kubernetes keeps up to date, so that a new token or certificate needs no restart.
  - name: secrets
    projected:
      defaultMode: 0440
      sources:
        - secret:
            name: {{ $values.secret | quote }}
            items:
              - {key: token, path: token}
              {{- if and $values.encryption (ne (last .) "node") }}
              - {key: encryption-keys, path: encryption-keys}
              {{- end }}
        {{- with $values.tlsSecret }}
        - secret: {name: {{ quote . }}}
        {{- end }}
  - name: tmp
    emptyDir: {}
{{- end }}

{{/* It ends with the list of variables, so that a component can add its own. */}}
{{- define "restripe.container" -}}
{{- $root := first . }}
{{- $values := $root.Values }}
{{- $own := get $values (printf "%ss" (last .)) }}
{{- $coordinators := list }}
{{- range until (int $values.coordinators.count) }}
{{- $name := printf "%s-coordinator" $root.Release.Name }}
{{- $coordinators = append $coordinators (printf "%s-%d.%s.%s.svc:7400" $name . $name $root.Release.Namespace) }}
{{- end -}}
name: {{ last . }}
image: {{ required "Set image to one that deploy/image has built" $values.image | quote }}
args: [{{ last . }}, --json]
resources: {{ toJson $own.resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- $scheme := $values.tlsSecret | empty | ternary "HTTP" "HTTPS" }}
{{- if eq (last .) "coordinator" }}
# The first start of a release may have to rewrite the catalog, and serves no page until then.
startupProbe:
  httpGet: {path: /, port: 7480, scheme: {{ $scheme }}}
  periodSeconds: 5
  failureThreshold: 17280
{{- end }}
readinessProbe:
  httpGet: {path: /healthz, port: 7480, scheme: {{ $scheme }}}
  periodSeconds: 5
# Not /healthz, which also fails for causes that a restart does not cure, such as a coordinator that is away.
livenessProbe:
  tcpSocket: {port: 7480}
  failureThreshold: 6
volumeMounts:
  - {name: secrets, mountPath: /secrets, readOnly: true}
  - {name: tmp, mountPath: /tmp}
  {{- if or (eq (last .) "node") (and (eq (last .) "coordinator") (eq $values.coordinators.catalog "redb")) }}
  - {name: data, mountPath: /data}
  {{- end }}
env:
  - {name: RESTRIPE_COORDINATOR, value: {{ join "," $coordinators | quote }}}
  - {name: RESTRIPE_HTTP, value: "0.0.0.0:7480"}
  - {name: RESTRIPE_TOKEN_FILE, value: /secrets/token}
  {{- if and $values.encryption (ne (last .) "node") }}
  - {name: RESTRIPE_ENCRYPTION_KEY_FILE, value: /secrets/encryption-keys}
  {{- end }}
  {{- if $values.tlsSecret }}
  - {name: RESTRIPE_HTTP_TLS, value: "true"}
  - {name: RESTRIPE_TLS_CA, value: /secrets/ca.crt}
  - {name: RESTRIPE_TLS_CERT, value: /secrets/tls.crt}
  - {name: RESTRIPE_TLS_KEY, value: /secrets/tls.key}
  {{- end }}
  {{- range $name, $value := $own.env }}
  - {name: {{ quote $name }}, value: {{ quote $value }}}
  {{- end }}
{{- end }}

{{- define "restripe.claim" -}}
{{- $own := get (first .).Values (printf "%ss" (last .)) -}}
volumeClaimTemplates:
  - metadata: {name: data}
    spec:
      accessModes: [ReadWriteOnce]
      {{- with $own.storageClass }}
      storageClassName: {{ quote . }}
      {{- end }}
      resources:
        requests: {storage: {{ quote $own.size }}}
{{- end }}
