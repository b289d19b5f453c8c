# Alert rules for a feedersafe deployment. docs/deployment.md says how to install them.
#
# They expect one scrape job named `feedersafe`, whose targets each have the label `party`, such as
# `aggregator` or `operator@north`. A leader and its standbys have the same one.
groups:
  - name: feedersafe
    rules:
      - alert: FeedersafeProcessDown
        expr: up{job="feedersafe"} == 0
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.instance }} of {{ $labels.party }} does not answer"

      - alert: FeedersafeNotWorking
        expr: >-
          count by (party) (up{job="feedersafe"})
          unless on (party) (
            {__name__=~"feedersafe_[a-z]+_healthy"} == 1
            unless on (instance) {__name__=~"feedersafe_[a-z]+_leader"} == 0
          )
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "No process of {{ $labels.party }} is doing its job; its /health says why"

      - alert: FeedersafeNeedsAPerson
        expr: '{__name__=~"feedersafe_[a-z]+_warning", kind!~".*_certificate|clock"} == 1'
        for: 1m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.party }} has a warning of kind {{ $labels.kind }}; see its /health"

      - alert: FeedersafeOwnClockWrong
        expr: >-
          {__name__=~"feedersafe_[a-z]+_clock_offset_seconds"} > 2.2
          or {__name__=~"feedersafe_[a-z]+_clock_offset_seconds"} < -2.2
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "The clock of {{ $labels.instance }} of {{ $labels.party }} is off by {{ $value }} s; check NTP there"

      - alert: FeedersafeOtherClockWrong
        expr: '{__name__=~"feedersafe_[a-z]+_warning", kind="clock"} == 1'
        for: 1m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.party }} hears a feed or a device whose clock is wrong; its /health names it"

      - alert: FeedersafeCertificateExpiresSoon
        expr: min by (certificate) ({__name__=~"feedersafe_[a-z]+_certificate_left_seconds"}) < 60 * 86400
        labels: {severity: ticket}
        annotations:
          summary: "The {{ $labels.certificate }}'s certificate expires within 60 days"

      - alert: FeedersafeCertificateExpiresNow
        expr: min by (certificate) ({__name__=~"feedersafe_[a-z]+_certificate_left_seconds"}) < 7 * 86400
        labels: {severity: page}
        annotations:
          summary: "The {{ $labels.certificate }}'s certificate expires within a week"

      - alert: FeedersafeLimitBroken
        # A limit that is broken with no control too is a planner's matter, and wakes nobody.
        expr: >-
          max by (party) (
            feedersafe_operator_broken_limits - feedersafe_operator_standing_limits
            or feedersafe_operator_broken_limits
          ) > 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "The feeder of {{ $labels.party }} is past a limit"

      - alert: FeedersafeOperatorAlarm
        expr: max by (party) (feedersafe_operator_alarms) > 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.party }} has an alarm; see its page"

      - alert: FeedersafeWeatherStale
        expr: min by (party) ({__name__=~"feedersafe_[a-z]+_data_age_seconds", feed="weather"}) > 3 * 3600
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.party }} has had no weather for 3 hours"

      - alert: FeedersafeMissingTicks
        expr: >-
          increase(feedersafe_operator_events_total{kind="missed_ticks"}[10m]) > 10
          or increase(feedersafe_aggregator_events_total{kind="missed_ticks"}[10m]) > 10
          or increase(feedersafe_intake_events_total{kind="missed_ticks"}[10m]) > 10
          or increase(feedersafe_metering_events_total{kind="missed_ticks"}[10m]) > 10
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.instance }} of {{ $labels.party }} cannot keep up"

      - alert: FeedersafeScoreLow
        expr: feedersafe_aggregator_score < 0.75 and on (instance) feedersafe_aggregator_leader == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "The last hour's regulation score is under 0.75"
