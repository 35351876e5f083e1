# A dealer. Whoever also runs a provider that uses it can read that provider's users' prompts.
# It needs .env and tls/: see docs/deploy.md.

services:
  dealer:
    extends: { file: ../common.yaml, service: container }
    command: dealer
    env_file: [.env]
    environment:
      PERMLLM_DEALER_KEY: ${PERMLLM_DEALER_KEY:?set it in .env}
      PERMLLM_LISTEN: 0.0.0.0:7002
      PERMLLM_TLS_CERT: /tls/cert.pem
      PERMLLM_TLS_KEY: /tls/key.pem
    ports:
      - ${PUBLISH:-443}:7002
    volumes:
      - data:/data
      - ./tls:/tls:ro

volumes:
  data:
