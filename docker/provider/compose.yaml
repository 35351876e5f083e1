# A provider. Someone else must run its dealer: whoever runs both can read the users' prompts.
# It needs .env, tls/ and an API key: see docs/deploy.md.

services:
  provider:
    extends: { file: service.yaml, service: provider }
    ports:
      - ${PUBLISH:-443}:7001

volumes:
  data:
