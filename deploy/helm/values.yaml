# As `deploy/image NAME` has built it, once you have pushed it.
image: ""
imagePullSecrets: []

# A Secret with the keys token, s3-access-key and s3-secret-key. It may also have postgres-url and encryption-keys.
secret: restripe
# Whether it has encryption-keys.
encryption: false
# A Secret with tls.crt, tls.key and ca.crt, as cert-manager writes them. With it, every port uses TLS.
tlsSecret: ""

# The code of STANDARD, and those of the colder classes. For none, write [] or null.
code: 4+2
plan: [8+2]
# Writes are refused if they would not survive the loss of one of these: disk, host or zone.
survive: host

nodes:
  # One for each volume.
  count: 12
  size: 100Gi
  # Best one of local disks, since restripe needs no copies beneath it. Empty is the cluster's default.
  storageClass: ""
  # How many may be evicted at once. The default is one less than the weakest code survives, and at least one.
  maxUnavailable: null
  resources:
    requests: {cpu: 250m, memory: 256Mi}
  nodeSelector: {}
  tolerations: []

coordinators:
  # redb keeps the catalog on a volume, for one coordinator. postgres needs postgres-url in the Secret.
  catalog: redb
  count: 1
  size: 20Gi
  storageClass: ""
  # More variables, such as RESTRIPE_REPAIR_AFTER: 30m
  env: {}
  resources:
    requests: {cpu: 500m, memory: 512Mi}
  nodeSelector: {}
  tolerations: []

gateways:
  count: 2
  serviceType: ClusterIP
  env: {}
  resources:
    requests: {cpu: 500m, memory: 512Mi}
  nodeSelector: {}
  tolerations: []
