"""The renewal sorter, which reads a spike's timing as well as its amplitude."""
