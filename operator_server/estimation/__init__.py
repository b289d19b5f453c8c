"""State estimation: from SCADA, smart meters (AMI) and the devices to the whole feeder's state."""
