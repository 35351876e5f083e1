# What the stacks' services extend. This is not a stack.

services:
  container:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      # Each comes from the environment or .env, if it is set there.
      args: [BASE_IMAGE, BUILD_IMAGE, PACKAGE]
    restart: unless-stopped
    # Longer than --drain-seconds, which is 30 by default.
    stop_grace_period: ${STOP_GRACE:-40s}
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      # A core dump would put seeds on disk.
      core: 0
      nofile: 8192
    logging:
      driver: json-file
      options: { max-size: 10m, max-file: "3" }
