"""Questions about measurements that a fit has, or has not, seen."""
