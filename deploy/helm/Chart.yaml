apiVersion: v2
name: restripe
description: An erasure-coded S3 store that changes the code of stored data with the least network traffic
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
