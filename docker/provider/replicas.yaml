# In place of compose.yaml: replicas of the provider behind HAProxy.
#
# They share the volume `data`. So they have the same secret, and with it one masked model at the
# dealer, and they count against the same keys and quotas.

services:
  provider:
    extends: { file: service.yaml, service: provider }
    deploy:
      replicas: ${REPLICAS:-2}

  proxy:
    extends: { file: ../common.yaml, service: container }
    build:
      target: proxy
    ports:
      - ${PUBLISH:-443}:7001

volumes:
  data:
