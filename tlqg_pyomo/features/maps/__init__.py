"""The keys `obstacles` and `map`: typed shapes, ROS occupancy maps and Dynobench environments."""
