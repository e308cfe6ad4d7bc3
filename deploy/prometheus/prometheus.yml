# Scrapes a router on this host. Put a copy of its read-only token beside this file.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: mcx-router
    scrape_interval: 15s
    authorization: {credentials_file: read_token}
    static_configs:
      - targets: ["127.0.0.1:8380"]
