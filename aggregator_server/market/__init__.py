"""What the aggregator sells, and when: pure forecasting and scheduling."""
