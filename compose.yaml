# A DPREP fleet on one host. docs/deploying.md says how to start, feed and scale it.
x-health: &health
  interval: 30s
  timeout: 20s
  retries: 3
  start_period: 30s

x-dprep: &dprep
  image: localhost/dprep # which `watch` builds for all
  pull_policy: never
  platform: linux/amd64 # pyhdf has no wheel for Linux on ARM
  user: "10001"
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    redis:
      condition: service_healthy
    watch:
      condition: service_started
  volumes:
    - station:/station
  environment:
    DPREP_STATION_REDIS_URL: "redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD to letters and digits}@redis:6379/0"
    DPREP_MAIL_SMTP_URL: "${SMTP_URL:-smtp://mail:1025}"
    DPREP_WEB_HOST: "0.0.0.0"
    DPREP_WEB_NAMES: "${WEB_NAMES:-localhost}"
    DPREP_WEB_PORT: "8350"

x-aws: &aws
  AWS_ENDPOINT_URL: http://aws:5000
  AWS_ACCESS_KEY_ID: dummy
  AWS_SECRET_ACCESS_KEY: dummy
  AWS_DEFAULT_REGION: us-east-1
  AWS_EC2_METADATA_DISABLED: "true"

services:
  redis:
    image: docker.io/library/redis:7-alpine
    user: redis
    restart: unless-stopped
    command: ["redis-server", "/etc/dprep/redis.conf", "--dir", "/data", "--port", "6379", "--requirepass", "${REDIS_PASSWORD}"]
    environment:
      REDISCLI_AUTH: "${REDIS_PASSWORD}"
    volumes:
      - redis:/data
      - ./config/redis.conf:/etc/dprep/redis.conf:ro
    healthcheck:
      <<: *health
      interval: 5s
      test: ["CMD-SHELL", "redis-cli -p 6379 ping | grep -q PONG"]

  watch:
    <<: *dprep
    build:
      context: .
      args:
        COMMIT: "${COMMIT:-}"
    pull_policy: build
    depends_on:
      redis:
        condition: service_healthy
    command: ["dprep", "watch", "/station"]
    healthcheck:
      <<: *health
      test: ["CMD", "dprep", "health", "/station", "--part", "watch"]

  schedule:
    <<: *dprep
    command: ["dprep", "schedule", "/station"]
    healthcheck:
      <<: *health
      test: ["CMD", "dprep", "health", "/station", "--part", "schedule"]

  worker:
    <<: *dprep
    command: ["dprep", "worker", "/station", "--queues", "edos,fdd-attitude,fdd-ephemeris"]
    healthcheck: &worker-health
      <<: *health
      test: ["CMD", "dprep", "health", "/station", "--part", "worker"]

  subscriptions:
    <<: *dprep
    command: ["dprep", "worker", "/station", "--queues", "subscriptions"]
    healthcheck: *worker-health

  web:
    <<: *dprep
    command: ["dprep", "web", "/station"]
    ports:
      - "127.0.0.1:8350:8350"
    healthcheck:
      <<: *health
      test: ["CMD", "python", "-c", "__import__('urllib.request').request.urlopen('http://127.0.0.1:8350/healthz')"]

  mail:
    image: docker.io/axllent/mailpit:v1.21
    user: "65534"
    restart: unless-stopped
    ports:
      - "127.0.0.1:8025:8025"
    healthcheck:
      <<: *health
      test: ["CMD", "/mailpit", "readyz"]

  # A DAAC in the cloud, on a stand-in for AWS: docs/cloud.md.
  aws:
    profiles: [cloud]
    image: docker.io/motoserver/moto:5.1.4
    user: "65534"
    healthcheck:
      <<: *health
      interval: 5s
      test: ["CMD", "python", "-c", "__import__('urllib.request').request.urlopen('http://127.0.0.1:5000/moto-api/')"]

  cloud-station:
    <<: *dprep
    profiles: [cloud]
    depends_on: &stand-in
      aws:
        condition: service_healthy
    command: ["dprep", "serve", "/station", "--initial-orbit", "17000@2021-04-09T00:00:00Z"]
    volumes: []
    ports:
      - "127.0.0.1:8351:8350"
    environment:
      <<: *aws
      DPREP_WEB_HOST: "0.0.0.0"
      DPREP_WEB_NAMES: localhost
      DPREP_STATION_WAIT_SECONDS: "5"
      DPREP_CNM_QUEUE_URL: http://aws:5000/123456789012/deliveries
      DPREP_CNM_BUCKETS: daac
      DPREP_CNM_REPLY_TOPIC_ARN: arn:aws:sns:us-east-1:123456789012:answers
      DPREP_HANDOFF_BUCKET_URL: s3://daac/staged
      DPREP_HANDOFF_TOPIC_ARN: arn:aws:sns:us-east-1:123456789012:offers
      DPREP_HANDOFF_REPLY_QUEUE_URL: http://aws:5000/123456789012/verdicts
    healthcheck:
      <<: *health
      test: ["CMD", "dprep", "health", "/station"]

  cloud-daac:
    <<: *dprep
    profiles: [cloud]
    depends_on: *stand-in
    restart: "no"
    command: ["python", "/cloud_demo.py"]
    volumes:
      - ./config/cloud_demo.py:/cloud_demo.py:ro
    environment: *aws

volumes:
  station:
  redis:
