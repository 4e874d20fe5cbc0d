# One Prometheus beside one vehicle, or on a test bench.
global:
  scrape_interval: 1s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: bmsd
    static_configs:
      - targets: ["127.0.0.1:9580"]
        labels: { vehicle: car-1 }
