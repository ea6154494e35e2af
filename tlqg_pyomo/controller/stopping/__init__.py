"""What the robot does when it has no plan to track, and when it has to leave an outdated one."""
