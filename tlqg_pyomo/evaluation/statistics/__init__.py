"""What simulated runs are judged by, and the totals over many of them."""
