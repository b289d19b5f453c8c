"""What is physical: houses, thermostats, feeders under load, and the links to the field."""
