"""Models and plans in other forms: algebra, LaTeX, sparsity patterns and ROS 2 bags."""
