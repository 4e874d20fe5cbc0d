# For a fleet: on each vehicle, run Prometheus in agent mode with this file. docs/monitoring.md has the flags.
global:
  scrape_interval: 5s
  external_labels: { vehicle: car-1 }

scrape_configs:
  - job_name: bmsd
    static_configs:
      - targets: ["127.0.0.1:9580"]

remote_write:
  - url: https://metrics.example.org/api/v1/write
    queue_config:
      # Patient with a link that comes and goes.
      max_shards: 2
      min_backoff: 1s
      max_backoff: 2m
      batch_send_deadline: 30s
    write_relabel_configs:
      # The filters' inner figures are most of the volume.
      - source_labels: [__name__]
        regex: bmsd_(cell_(model|hysteresis|filter|surface|soh_resistance_sigma).*|fault_monitored)
        action: drop
