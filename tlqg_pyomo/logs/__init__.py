"""Logs of real drives: reading them from CSV files and ROS 2 bags, and recording them."""
