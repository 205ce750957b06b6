"""Values when the graph is in doubt: under a hidden cause, and under any of several graphs."""
