# For `promtool test rules`. Each case fires one alert, beside series that must fire none.
rule_files: [../../../feedersafe/web/prometheus/alerts.yml]
tests:
  - name: a party works if its leader is healthy, whatever its standby is
    interval: 1m
    input_series:
      - {series: 'up{job="feedersafe",party="broker",instance="k"}', values: 1x9}
      - {series: 'feedersafe_broker_healthy{party="broker",instance="k"}', values: 1x9}
      - {series: 'up{job="feedersafe",party="aggregator",instance="a"}', values: 0x9}
      - {series: 'up{job="feedersafe",party="aggregator",instance="b"}', values: 1x9}
      - {series: 'feedersafe_aggregator_healthy{party="aggregator",instance="b"}', values: 1x9}
      - {series: 'feedersafe_aggregator_leader{party="aggregator",instance="b"}', values: 1x9}
      - {series: 'up{job="feedersafe",party="operator@n",instance="c"}', values: 1x9}
      - {series: 'feedersafe_operator_healthy{party="operator@n",instance="c"}', values: 0x9}
      - {series: 'feedersafe_operator_leader{party="operator@n",instance="c"}', values: 1x9}
      - {series: 'up{job="feedersafe",party="operator@n",instance="d"}', values: 1x9}
      - {series: 'feedersafe_operator_healthy{party="operator@n",instance="d"}', values: 1x9}
      - {series: 'feedersafe_operator_leader{party="operator@n",instance="d"}', values: 0x9}
    promql_expr_test:
      - expr: count by (alertname, party) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="FeedersafeProcessDown",party="aggregator"}', value: 1}
          - {labels: '{alertname="FeedersafeNotWorking",party="operator@n"}', value: 1}

  - name: each of the others
    interval: 1m
    input_series:
      - {series: 'feedersafe_operator_warning{party="o",instance="o",kind="reload"}', values: 1x30}
      - {series: 'feedersafe_broker_warning{party="k",instance="k",kind="broker_certificate"}', values: 1x30}
      - {series: 'feedersafe_broker_certificate_left_seconds{instance="k",certificate="broker"}', values: 86400x30}
      - {series: 'feedersafe_operator_certificate_left_seconds{instance="o",certificate="broker"}', values: 86400x30}
      - {series: 'feedersafe_broker_certificate_left_seconds{instance="k",certificate="authority"}', values: 700000000x30}
      - {series: 'feedersafe_operator_broken_limits{party="o"}', values: 2x30}
      - {series: 'feedersafe_operator_broken_limits{party="p"}', values: 0x30}
      - {series: 'feedersafe_operator_broken_limits{party="q"}', values: 3x30}
      - {series: 'feedersafe_operator_standing_limits{party="q"}', values: 3x30}
      - {series: 'feedersafe_operator_clock_offset_seconds{party="o"}', values: 5x30}
      - {series: 'feedersafe_operator_clock_offset_seconds{party="p"}', values: 0.1x30}
      - {series: 'feedersafe_aggregator_clock_offset_seconds{party="a"}', values: -5x30}
      - {series: 'feedersafe_operator_warning{party="p",instance="p",kind="clock"}', values: 1x30}
      - {series: 'feedersafe_operator_alarms{party="p"}', values: 1x30}
      - {series: 'feedersafe_operator_data_age_seconds{party="o",feed="weather"}', values: 20000x30}
      - {series: 'feedersafe_operator_data_age_seconds{party="p",feed="weather"}', values: 600x30}
      - {series: 'feedersafe_intake_events_total{party="i",kind="missed_ticks"}', values: 0+5x30}
      - {series: 'feedersafe_aggregator_events_total{party="a",kind="missed_ticks"}', values: 50x30}
      - {series: 'feedersafe_aggregator_score{party="a",instance="a"}', values: 0.5x30}
      - {series: 'feedersafe_aggregator_leader{party="a",instance="a"}', values: 1x30}
    promql_expr_test:
      - expr: count by (alertname, party) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="FeedersafeNeedsAPerson",party="o"}', value: 1}
          - {labels: '{alertname="FeedersafeOwnClockWrong",party="o"}', value: 1}
          - {labels: '{alertname="FeedersafeOwnClockWrong",party="a"}', value: 1}
          - {labels: '{alertname="FeedersafeOtherClockWrong",party="p"}', value: 1}
          - {labels: '{alertname="FeedersafeCertificateExpiresSoon"}', value: 1}
          - {labels: '{alertname="FeedersafeCertificateExpiresNow"}', value: 1}
          - {labels: '{alertname="FeedersafeLimitBroken",party="o"}', value: 1}
          - {labels: '{alertname="FeedersafeOperatorAlarm",party="p"}', value: 1}
          - {labels: '{alertname="FeedersafeWeatherStale",party="o"}', value: 1}
          - {labels: '{alertname="FeedersafeMissingTicks",party="i"}', value: 1}
          - {labels: '{alertname="FeedersafeScoreLow",party="a"}', value: 1}
