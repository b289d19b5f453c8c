# Scrapes the deployment of docs/runbook.md.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: feedersafe
    static_configs:
      - {targets: ["127.0.0.1:8080"], labels: {party: broker}}
      - {targets: ["127.0.0.1:8081"], labels: {party: operator@north}}
      - {targets: ["127.0.0.1:8082"], labels: {party: aggregator}}
