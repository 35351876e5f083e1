# An override for any stack with a provider: the libtorch build, on an NVIDIA GPU.
#
#     docker compose -f compose.yaml -f gpu.yaml up --build

services:
  provider:
    build:
      args: { CUDA: "1" }
    environment:
      PERMLLM_DEVICE: ${PERMLLM_DEVICE:-cuda}
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: all, capabilities: [gpu] }
