"""Logs from ROS: bags, exported topics and TUM trajectories. `reading.read_topics` reads any."""
